"""The `stillgreen` command."""
