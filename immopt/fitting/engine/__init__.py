"""The compiled iteration of `fit` and `fit_many`: it goes downhill from one start, and says why it stopped."""
