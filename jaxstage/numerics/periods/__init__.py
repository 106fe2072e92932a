"""Models whose rates and events repeat: the map from one period's start to the next, and its Floquet multipliers."""
