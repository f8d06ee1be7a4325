"""Running the engine for one model: its state, its calls into Python, and long curves."""
