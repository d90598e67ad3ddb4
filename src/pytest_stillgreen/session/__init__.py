"""The layer that speaks to pytest: hooks, xdist and output."""
