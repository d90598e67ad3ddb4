"""Corpora and cached commands as pytest's items and fixtures."""
