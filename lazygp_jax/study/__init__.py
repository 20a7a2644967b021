"""The study, the controller that decides for it, and the driver that runs its trials."""
