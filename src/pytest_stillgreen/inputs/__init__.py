"""The kinds of input, and the digest that each has today."""
