"""Plain data that every layer shares: trials, the history, the goal and decisions."""
