"""Runs a program's trials as jobs that outlive the process that started them."""

from lazygp_jax.runners.jobs.protocol import Job, Rejected, Runner, Status, Unreachable

__all__ = ["Job", "Rejected", "Runner", "Status", "Unreachable"]
