"""The mathematics of one age-structured member."""
