"""What a point is worth, and where in a region that is most."""
