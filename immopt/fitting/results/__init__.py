"""The classes that users hold, and their reports."""
