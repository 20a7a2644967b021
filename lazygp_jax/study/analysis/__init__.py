"""What the trials show: predictions, the answer and the summary. Nothing here changes a study."""
