"""The graph of what each function and name relies on, and all that a set of them reaches."""
