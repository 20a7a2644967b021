"""Parameters, and the one encoding between their values and a model's coordinates."""
