"""Things to tune: test functions, Flax models, bilevel problems and their data."""
