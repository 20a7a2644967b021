"""HOAG (Pedregosa, 2016)."""
