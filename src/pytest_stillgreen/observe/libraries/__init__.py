"""Observers of particular libraries, whose work raises no audit event."""
