"""Speed, as ratios to peers in the same run at equal accuracy. Run it with scripts/bench."""
