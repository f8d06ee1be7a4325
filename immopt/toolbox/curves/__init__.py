"""Cubic splines and sums of exponentials."""
