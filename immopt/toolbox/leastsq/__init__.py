"""Nonlinear least squares and systems of equations."""
