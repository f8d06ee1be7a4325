"""What is learnt from a finished fit: intervals, bands, profiles, resampling, tests and reports."""
