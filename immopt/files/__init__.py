"""Finding and reading the table in a file."""
