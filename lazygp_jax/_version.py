"""Apart from `__init__`, so that the package's own modules can read it."""

__version__ = "0.2.0"
