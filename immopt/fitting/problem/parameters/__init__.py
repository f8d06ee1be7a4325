"""A model's parameters, and the map to them from what the engine varies."""
