"""Recovers results after a process has died, and trials after the journal has been damaged."""
