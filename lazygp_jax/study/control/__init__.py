"""What changes a study: the controller that decides for it, and a user's results and edits."""
