"""Where a new run starts. `table.py` lists the proposers, in the order in which they are asked."""
