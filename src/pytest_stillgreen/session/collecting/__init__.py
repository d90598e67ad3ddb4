"""Follows pytest's collection, and describes its items and its configuration."""
