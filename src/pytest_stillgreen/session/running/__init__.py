"""Follows pytest as it runs items, and turns them into results."""
