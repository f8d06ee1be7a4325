"""Reading stored results, of this version of the format and of earlier ones."""
