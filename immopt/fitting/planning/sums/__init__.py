"""Searching a sum of like terms, term by term."""
