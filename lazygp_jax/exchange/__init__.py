"""Trials in and out of a study: CSV, JSON, other studies, and bopt's meta.yml."""
