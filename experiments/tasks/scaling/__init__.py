"""Tasks that are tuned at small sizes, and judged at a large one."""
