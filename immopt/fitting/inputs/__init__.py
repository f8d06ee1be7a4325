"""Checking and converting data and options, once for every caller."""
