"""What lets a run check less: the unchanged run, and files that are left uncollected."""
