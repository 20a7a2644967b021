"""From a history to a decision: the settings, and the parts that they are resolved into."""
