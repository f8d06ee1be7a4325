"""Fits with error bars, one at a time or by the million."""
