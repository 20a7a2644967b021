"""Runs a program as jobs that outlive the process that started them."""
