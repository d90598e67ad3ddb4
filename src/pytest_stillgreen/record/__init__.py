"""From observations to the inputs of each item."""
