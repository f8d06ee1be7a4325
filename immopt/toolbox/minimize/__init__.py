"""Minimization of a scalar function."""
