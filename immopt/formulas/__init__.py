"""Models as formulas: parsed, traced, differentiated and run compiled."""
