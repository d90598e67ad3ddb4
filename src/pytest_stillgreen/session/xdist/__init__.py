"""A run that xdist spreads over workers."""
