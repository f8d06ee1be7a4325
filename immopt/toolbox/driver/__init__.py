"""The conventions that the solvers share: options, results, the user's function and the driver."""
