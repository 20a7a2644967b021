"""Studies with a `Scale`: their sizes, and the surrogate that spans them."""
