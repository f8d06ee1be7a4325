"""`fit`, `fit_many` and `linfit`. A fit has three parts: a model, its parameters, and a kind of noise."""
