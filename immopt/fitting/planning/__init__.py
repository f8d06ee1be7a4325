"""What to try: a descent, the search, the growth of a sum, the check for a better fit, and their budget."""
