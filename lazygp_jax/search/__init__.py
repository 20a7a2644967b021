"""From a history to a suggestion: surrogates, policies, stopping rules and presets."""
