"""A cache that several machines share. pytest uses it through `client.py`; the rest runs in a process of its own."""
