"""What every solver stands on: conventions, state, the driver and linear algebra."""
