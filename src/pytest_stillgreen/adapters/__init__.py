"""What is particular to other plugins. `protocol.py` says what an adapter can do, and `registry.py` lists them."""
