"""One page for a study, served live or saved as a file."""
