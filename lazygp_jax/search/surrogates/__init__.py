"""From a history to a posterior."""
