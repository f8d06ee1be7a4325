"""Numbers from a solution: intervals, bands, profiles, resampling and tests."""
