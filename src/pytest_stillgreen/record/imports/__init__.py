"""What importing a module loads, reads and changes."""
