"""Differential equations: `odeint`, the tracing of their rates, and the compiled integrator."""
