"""Python source as statements and names."""
