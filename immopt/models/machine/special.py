"""SciPy's special functions as operations of the machine, which finds each by its address."""

import functools
import re

from numba.extending import get_cython_function_address

OF_ONE = tuple("erfcx gamma gammaln loggamma psi dawsn j0 j1 y0 y1 i0 i1 k0 k1 i0e i1e k0e k1e".split())
OF_TWO = ("jv", "yv", "iv", "kv")  # Of an order and an argument.
OF_COMPLEX = ("wofz", "loggamma")

NAMES: dict[float, str] = {}  # Of the functions whose addresses have been handed out.


@functools.cache
def address(name: str, of_complex: bool = False) -> float:
    """Raises LookupError if SciPy has no such function for plain doubles."""
    from scipy.special import cython_special

    number = r"\w*double_complex" if of_complex else "double"
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", exported) and re.search(
            rf'"{number} \(({number}, )+int __pyx_skip_dispatch\)"', str(capsule)
        ):
            found = float(get_cython_function_address(cython_special.__name__, exported))
            NAMES[found] = name
            return found
    raise LookupError(f"scipy.special.{name} cannot be called from compiled code here")
