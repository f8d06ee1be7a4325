"""The named data sets: where they are, and fetching those of the toolbox."""
