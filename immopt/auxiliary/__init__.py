"""Checking a user's derivatives."""
