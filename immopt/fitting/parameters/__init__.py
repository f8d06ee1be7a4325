"""A model's parameters, and the map to them from what the engine varies."""

from immopt.stored.version1 import Parameters as Parameters  # Pickles of version 1 look for it here.
