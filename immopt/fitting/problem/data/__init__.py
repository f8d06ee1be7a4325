"""Checking and converting the data, once for every caller."""
