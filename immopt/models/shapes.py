"""Line shapes. Each has the given area over the whole axis, and can be used in any model."""

import math
from typing import Any

import numpy as np
from scipy import special

Number = Any  # A float, an array, or the symbol of a trace.

FWHM_OF_SIGMA = math.sqrt(8 * math.log(2))
_ROOT_2 = math.sqrt(2)


def gaussian(t: Number, area: Number, position: Number, fwhm: Number) -> Number:
    """The Gaussian line, with its full width at half the maximum.

    Examples
    --------
    >>> from immopt import gaussian
    >>> print(gaussian(0.5, 1, 0, 1) / gaussian(0, 1, 0, 1))
    0.5
    """
    return area * (math.sqrt(math.log(16) / math.pi) / fwhm * np.exp(-math.log(16) * ((t - position) / fwhm) ** 2))


def lorentzian(t: Number, area: Number, position: Number, fwhm: Number) -> Number:
    """The Lorentzian line, with its full width at half the maximum.

    Examples
    --------
    >>> from immopt import lorentzian
    >>> lorentzian(0.5, 1, 0, 1) / lorentzian(0, 1, 0, 1)
    0.5
    """
    return area * (2 / (math.pi * fwhm) / (1 + 4 * ((t - position) / fwhm) ** 2))


def pseudo_voigt(t: Number, area: Number, position: Number, fwhm: Number, eta: Number) -> Number:
    """A Lorentzian with the share `eta` of the area, plus a Gaussian of the same width with the rest.

    Examples
    --------
    >>> from immopt import pseudo_voigt
    >>> print(f"{pseudo_voigt(0, 1, 0, 1, 0.5):.3f}")
    0.788
    """
    return area * (eta * lorentzian(t, 1.0, position, fwhm) + (1 - eta) * gaussian(t, 1.0, position, fwhm))


def voigt(t: Number, area: Number, position: Number, sigma: Number, gamma: Number) -> Number:
    """A Gaussian of standard deviation `sigma`, convolved with a Lorentzian of half width `gamma`.

    Examples
    --------
    >>> from immopt import voigt
    >>> print(f"{voigt(0, 1, 0, 1, 0):.3f}")
    0.399
    """
    return area * special.voigt_profile(t - position, sigma, gamma)


def emg(t: Number, area: Number, centre: Number, sigma: Number, tau: Number) -> Number:
    """A Gaussian at `centre`, convolved with a decay of time constant `tau`. Its tail is on the right.

    Examples
    --------
    >>> from immopt import emg
    >>> print(f"{emg(0, 1, 0, 1, 1e-9):.3f}, {emg(5, 1, 0, 1e-9, 5):.3f}")
    0.399, 0.074
    """
    u = (t - centre) / sigma
    ratio = sigma / tau
    z = (ratio - u) / _ROOT_2
    # Written so that nothing overflows: erfc(z) = 2 − erfc(−z).
    core = np.exp(-0.5 * u**2) * special.erfcx(np.abs(z))
    tail = 2 * np.exp(np.minimum(ratio * (0.5 * ratio - u), 0.0))
    return area * (np.where(z < 0, tail - core, core) / (2 * tau))


# The share of each line's area that is to the left of t.


def gaussian_share(t: Number, position: Number, fwhm: Number) -> Number:
    return 0.5 + 0.5 * special.erf((t - position) / fwhm * (FWHM_OF_SIGMA / _ROOT_2))


def lorentzian_share(t: Number, position: Number, fwhm: Number) -> Number:
    return 0.5 + np.arctan(2 * (t - position) / fwhm) / math.pi


def pseudo_voigt_share(t: Number, position: Number, fwhm: Number, eta: Number) -> Number:
    return eta * lorentzian_share(t, position, fwhm) + (1 - eta) * gaussian_share(t, position, fwhm)


def voigt_share(t: Number, position: Number, sigma: Number, gamma: Number) -> Number:
    """To half a percent, by the nearest pseudo-Voigt: Olivero and Longbothum's width, and Thompson, Cox and Hastings's
    share."""
    fwhm = 1.0692 * gamma + np.sqrt(0.8664 * gamma**2 + (FWHM_OF_SIGMA * sigma) ** 2)
    ratio = 2 * gamma / fwhm
    return pseudo_voigt_share(t, position, fwhm, ratio * (1.36603 - ratio * (0.47719 - 0.11116 * ratio)))


def emg_share(t: Number, centre: Number, sigma: Number, tau: Number) -> Number:
    return gaussian_share(t, centre, FWHM_OF_SIGMA * sigma) - tau * emg(t, 1.0, centre, sigma, tau)
