"""The index on disk. All SQL lives here."""
