"""Submits jobs to Slurm and Grid Engine."""
