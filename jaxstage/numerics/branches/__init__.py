"""Follows one branch of equilibria along a parameter."""
