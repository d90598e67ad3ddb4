"""What a run says and writes for people and tools."""
