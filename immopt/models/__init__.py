"""Models: tracing a function, its exact derivatives, and the machine that runs both."""
