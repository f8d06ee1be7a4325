"""The toolbox's 22 test problems."""
