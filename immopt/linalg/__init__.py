"""Dense linear algebra for compiled code."""
