"""Observers of calls, files, variables and children. Standard library only: they also run in children."""
