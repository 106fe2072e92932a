"""Streams that give a row for each time asked for: states, their derivatives, and the predictions for a census."""
