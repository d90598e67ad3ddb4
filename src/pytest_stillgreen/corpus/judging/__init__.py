"""Whether a stage has given what was expected, and what the failures of a corpus have in common."""
