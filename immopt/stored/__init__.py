"""Storing results, and reading those of this version of the format and of earlier ones."""
