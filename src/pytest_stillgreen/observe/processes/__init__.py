"""Observers of child processes."""
