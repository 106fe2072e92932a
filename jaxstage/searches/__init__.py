"""Algorithms that take several passes over a batch of members."""
