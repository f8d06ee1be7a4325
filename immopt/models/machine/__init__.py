"""The vector machine that runs a traced model, and its programs."""
