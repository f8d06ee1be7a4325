"""Reading tables, and the data sets."""
