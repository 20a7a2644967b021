"""Where a new run starts. A preset lists the proposers, in the order in which they are asked."""
