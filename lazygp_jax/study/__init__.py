"""The study, and the scheduler that starts and ends its trials."""
