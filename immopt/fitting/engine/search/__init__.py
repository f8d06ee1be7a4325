"""Where to start, and where to start again: the policy around the engine."""
