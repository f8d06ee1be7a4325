"""The sizes, starting points and known minimizers of the 22 problems."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from immopt.compiler.jit import Array
from immopt.toolbox.problems import residuals as r

Point = Sequence[float] | Callable[[int, int], Any]  # Its entries, or a function of m and n that gives them.


class Problem(NamedTuple):
    name: str
    function: Callable[[Array, int], r.Residuals] | None
    m: int | None  # None where it may vary.
    n: int | None
    x0: Point
    tau0: float
    delta0: float | None  # None stands for 1/(n + 1).
    xm: Point
    least_n: int = 1


def _at_sizes(known: dict[tuple[int, int], Sequence[float]]) -> Point:
    return lambda m, n: known.get((m, n), np.nan)


def _exp_and_squares_minimizer(m: int, n: int) -> Array:
    from scipy.special import lambertw

    weights = 1 / np.arange(1.0, n + 1) ** 2
    return lambertw(weights.sum()).real / weights.sum() * weights


# Minimizers with no closed form are given to the digits of the toolbox.
# fmt: off
_WATSON = _at_sizes({
    (31, 6): (-0.0157250864, 1.012434869, -0.232991626, 1.260430088, -1.513728923, 0.9929964324),
    (31, 9): (-1.530703649e-05, 0.9997897039, 0.01476396369, 0.1463423283, 1.000821103, -2.617731141,
              4.104403164, -3.143612279, 1.052626408),
    (31, 12): (-6.638060573e-09, 1.000001647, -0.000563932231, 0.3478205409, -0.1567315046, 1.052815176,
               -3.247271154, 7.288434898, -10.27184824, 9.074113648, -4.541375467, 1.012011889),
})
_CHEBYQUAD = _at_sizes({
    (8, 8): (0.04315283152, 0.1930908899, 0.2663289, 0.4999999, 0.5000001, 0.7336711, 0.806909, 0.9568470101),
    (16, 8): (0.07974310852, 0.1783549801, 0.3101200148, 0.4412049499, 0.55879502, 0.68988002, 0.8216450649,
              0.920256915),
    (9, 9): (0.044205301, 0.199491005, 0.23561889, 0.416047095, 0.50000011, 0.583952885, 0.76438115,
             0.80050915, 0.955794825),
    (18, 9): (0.1018907415, 0.1894831408, 0.2944820487, 0.3970994868, 0.5, 0.6029005132, 0.7055179513,
              0.8105168592, 0.8981092585),
})

PROBLEMS = dict(enumerate([
    Problem("Linear function, full rank", r.linear_full_rank, None, None, (1,), 1e-8, 10, (-1,)),
    Problem("Linear function, rank 1", r.linear_rank_one, None, None, (1,), 1e-8, 10,
            lambda m, n: 3 / (2 * m + 1) / (n * (n + 1) / 2)),
    Problem("Linear function, rank 1, zero columns and rows", r.linear_zero_border, None, None, (1,), 1e-8, 10,
            lambda m, n: 3 / (2 * m - 3) / (n * (n - 1) / 2 - 1), least_n=3),
    Problem("Rosenbrock", r.rosenbrock, 2, 2, (-1.2, 1), 1, 1, (1, 1)),
    Problem("Helical valley", r.helical_valley, 3, 3, (-1, 0, 0), 1, 1, (1, 0, 0)),
    Problem("Powell singular", r.powell_singular, 4, 4, (3, -1, 0, 1), 1e-8, 1, (0,)),
    Problem("Freudenstein and Roth", r.freudenstein_roth, 2, 2, (0.5, -2), 1, 1,
            (11.4127789869, -0.8968052532745)),
    Problem("Bard", r.bard, 15, 3, (1,), 1e-8, 1, (0.08241055996, 1.133036099, 2.343695172)),
    Problem("Kowalik and Osborne", r.kowalik_osborne, 11, 4, (0.25, 0.39, 0.415, 0.39), 1, 0.1,
            (0.1928069346, 0.1912823287, 0.1230565069, 0.1360623307)),
    Problem("Meyer", r.meyer, 16, 3, (0.02, 4000, 250), 1e-6, 100,
            (0.005609636469906, 6181.346346, 345.2236346)),
    Problem("Watson", r.watson, 31, None, (0,), 1e-8, 1, _WATSON, least_n=2),
    Problem("Box 3-dimensional", r.box, None, 3, (0, 10, 20), 1e-8, 1, (1, 10, 1)),
    Problem("Jennrich and Sampson", r.jennrich_sampson, None, 2, (0.3, 0.4), 1, 0.05,
            _at_sizes({(10, 2): (0.25782521367, 0.25782521367)})),
    Problem("Brown and Dennis", r.brown_dennis, None, 4, (25, 5, -5, -1), 1e-3, 0.5,
            _at_sizes({(20, 4): (-11.59443981, 13.20363001, -0.4034393057, 0.2367787344)})),
    Problem("Chebyquad", r.chebyquad, None, None, lambda m, n: np.arange(1, n + 1) / (n + 1), 1, None,
            _CHEBYQUAD),
    Problem("Brown almost linear", r.brown_almost_linear, None, None, (0.5,), 1, 1, (1,)),
    Problem("Osborne 1", r.osborne1, 33, 5, (0.5, 1.5, -1, 0.01, 0.02), 1e-8, 0.1,
            (0.3754100521, 1.935846917, -1.464687141, 0.01286753465, 0.02212269965)),
    Problem("Exponential fit", r.exponential_fit, 45, 4, (-1, -2, 1, -1), 1e-3, 1,
            (-4.000026378, -4.999964833, 4.000242976, -4.000242571)),
    Problem("Exponential fit, separated", r.separated_exponential_fit, 45, 2, (-1, -2), 1e-3, 1,
            (-4.000026708, -4.999964374)),
    Problem("Modified Meyer", r.modified_meyer, 16, 3, (8.85, 4, 2.5), 1, 1,
            (2.481778299, 6.181346346, 3.452236346)),
    Problem("Separated Meyer", r.separated_meyer, 16, 2, (4000, 250), 1, 100, (6181.346324, 345.2236339)),
    Problem("Exp and squares", None, 1, None, (0,), 1e-3, 1, _exp_and_squares_minimizer),
], start=1))
# fmt: on
