"""The lazy GP (Ram et al.)."""
