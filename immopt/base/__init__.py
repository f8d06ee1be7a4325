"""What the toolbox and the fitting code share: input checks, warnings, and the trust region step."""
