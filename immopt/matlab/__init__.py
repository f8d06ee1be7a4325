"""The solvers of MATLAB's Optimization Toolbox, as a thin layer on ours. They promise the solution, not the steps."""

from immopt.matlab.least_squares import fsolve, lsqcurvefit, lsqnonlin
from immopt.matlab.minimize import fminsearch, fminunc
from immopt.matlab.options import optimoptions, optimset

__all__ = ["fminsearch", "fminunc", "fsolve", "lsqcurvefit", "lsqnonlin", "optimoptions", "optimset"]
