"""Recording the arithmetic of a Python function."""
