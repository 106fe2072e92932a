"""Finds, verifies and describes the equilibria of one member."""
