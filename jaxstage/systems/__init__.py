"""The kinds of model: for each a small record of the protocols that it offers, and its decorator."""
