"""What is fitted: the model, its parameters, the noise and the checked data."""

from immopt.stored import moved

# Version 1 of the stored format had a module of this name, and its pickles look here for two classes.
globals()["__getattr__"] = moved.attributes_of("fitting.problem")
