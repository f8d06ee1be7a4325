"""Fourier transforms in a trace. A product of transforms that is transformed back is recorded as a convolution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from immopt.models.tracing import maps
from immopt.models.tracing.blocks import as_known, is_known
from immopt.models.tracing.symbols import Pair, Symbol, Traced, Untraceable, apply

_ROUNDING = 1e-15  # Of the largest entry: what a transform and its inverse leave in place of zeros.


def _circular(a: Any, b: Any, n: int) -> Any:
    if type(a) is Pair or type(b) is Pair:
        a, b = (a, b) if type(a) is Pair else (b, a)
        a = a.by_parts(lambda part: part)
        return _circular(a.re, b, n) + 1j * _circular(a.im, b, n)
    full = maps.convolve(a, b, negligible=_ROUNDING)
    wrapped, rest = full[:n].copy(), np.flatnonzero(full.codes[n:])
    wrapped[rest] += full[n + rest]
    return wrapped


def _operate(name: str, operands: tuple[Any, ...]) -> Any:
    own, other = (operands[0], operands[-1]) if type(operands[0]) is Spectrum else (operands[-1], operands[0])
    is_number = type(other) is Symbol or isinstance(other, int | float)
    if is_number and (name == "multiply" or (name == "divide" and own is operands[0])):
        return Spectrum(apply(name, own.signal, other), own.n, own.is_real)
    if name != "multiply":
        return apply(name, *(operand.whole() if type(operand) is Spectrum else operand for operand in operands))
    back = np.fft.irfft if own.is_real else np.fft.ifft
    if type(other) is Spectrum:
        kernel = other.signal
    elif is_known(other):
        kernel = back(as_known(other) * np.ones(own.size), own.n)
        is_complex = abs(kernel.imag).max() > _ROUNDING * abs(kernel).max()
        kernel = Pair(maps.block(kernel.real), maps.block(kernel.imag)) if is_complex else kernel.real
    else:
        kernel = inverse(back)(other * np.ones(own.size), own.n)
    return Spectrum(_circular(own.signal, kernel, own.n), own.n, own.is_real)


class Spectrum(Traced):
    """The transform of a signal that is padded to the length n. It is computed only if it has to be."""

    __slots__ = ("is_real", "n", "signal")
    wide, handler = False, (2, _operate)

    def __init__(self, signal: Any, n: int, is_real: bool) -> None:
        self.signal, self.n, self.is_real = signal, n, is_real

    size = property(lambda self: self.n // 2 + 1 if self.is_real else self.n)

    def whole(self) -> Any:
        return maps.linear(np.fft.rfft if self.is_real else np.fft.fft)(self.signal, self.n)

    def __getitem__(self, index: Any) -> Any:
        return self.whole()[index]


def forward(is_real: bool) -> Callable[..., Any]:
    def rule(x: Any, n: int | None = None) -> Spectrum:
        x = maps.block(x)
        if np.ndim(x.real) != 1:
            raise Untraceable("it transforms an array of several dimensions")
        return Spectrum(x[:n], n or np.size(x.real), is_real)

    return rule


def inverse(plain: Callable[..., Any]) -> Callable[..., Any]:
    is_real = plain.__name__ == "irfft"

    def rule(x: Any, n: int | None = None) -> Any:
        if type(x) is Spectrum and x.is_real == is_real and (n or (2 * x.size - 2 if is_real else x.n)) == x.n:
            padded = maps.moving(np.pad, 0)(x.signal, (0, x.n - np.size(x.signal.real)))
            return padded if is_real or type(padded) is Pair else Pair(padded, 0.0)
        x = x.whole() if type(x) is Spectrum else x
        if is_real and type(x) is Pair:  # It is linear for real factors only.
            x = x.by_parts(lambda part: part)
            return maps.linear(plain)(x.re, n) + maps.linear(lambda part: plain(1j * part, n))(x.im)
        return maps.linear(plain)(x, n)

    return rule
