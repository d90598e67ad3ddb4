"""From records and digests to a verdict with its reason. Knows no pytest."""
