"""The extremes and the means along a trajectory, and their derivatives."""
