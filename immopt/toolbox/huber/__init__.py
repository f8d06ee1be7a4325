"""Robust estimation with Huber's function."""
