"""Values that carry their exact first and second derivatives through NumPy's functions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

#: Below this size, the derivatives of (eᵗ − 1)/t come from their series.
_SMALL, _TERMS = 0.1, 10
_SERIES = np.array([[1 / math.factorial(n) / (n + k + 1) for k in range(3)] for n in range(_TERMS)])


class NotFollowed(TypeError):
    """A step whose derivative is not known."""


class Taylor(NDArrayOperatorsMixin):
    """``first`` is keyed by variable and ``second`` by ordered pair; what is absent is zero.

    ``second`` is None where second derivatives are not wanted.
    """

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any] | None
    ) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, number: int, value: Any, order: int) -> Taylor:
        return cls(np.asarray(value, dtype=float), {number: 1.0}, {} if order > 1 else None)

    def through(self, value: Any, slope: Any, bend: Callable[[], Any] | None) -> Taylor:
        """The chain rule for a function of this alone. ``bend`` gives its second derivative."""
        first = {i: _times(slope, d) for i, d in self.first.items()}
        if self.second is None:
            return Taylor(value, first, None)
        second = {pair: _times(slope, d) for pair, d in self.second.items()}
        if bend is not None:
            own = bend()
            pairs = ((i, j) for i in self.first for j in self.first if i <= j)
            _add(second, {(i, j): _times(own, self.first[i] * self.first[j]) for i, j in pairs})
        return Taylor(value, first, second)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # An operator such as += asks for the result in place, and is content with a new one.
        own = all(isinstance(out, Taylor) for out in options.pop("out", ()))
        if method != "__call__" or options or not own or ufunc not in _RULES:
            raise NotFollowed(_NAMES.get(ufunc, f"{ufunc.__name__}()"))
        return _RULES[ufunc](*(x if isinstance(x, Taylor) else _numbers(x) for x in inputs))

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3 and not isinstance(args[0], Taylor):
            return _where(np.asarray(args[0]) != 0, *args[1:])
        if function is np.clip and len(args) == 3 and not options:
            above = args[0] if args[1] is None else np.maximum(args[0], args[1])
            return above if args[2] is None else np.minimum(above, args[2])
        raise NotFollowed(f"{function.__name__}()")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise NotFollowed("a conversion to an array")

    def __float__(self) -> float:
        raise NotFollowed("a function of plain numbers, such as those of math")

    def __bool__(self) -> bool:
        raise NotFollowed("a condition")


def _numbers(values: Any) -> Any:
    return np.asarray(values, dtype=float)


def _times(factor: Any, derivative: Any) -> Any:
    return factor if isinstance(derivative, float) and derivative == 1 else factor * derivative


def _add(total: dict[Any, Any], more: dict[Any, Any]) -> dict[Any, Any]:
    for key, value in more.items():
        total[key] = total[key] + value if key in total else value
    return total


def value_of(x: Any) -> Any:
    return x.value if isinstance(x, Taylor) else x


def _sum(a: Any, b: Any) -> Taylor:
    a, b = (a, b) if isinstance(a, Taylor) else (b, a)
    if not isinstance(b, Taylor):
        return Taylor(a.value + b, a.first, a.second)
    second = None if b.second is None else _add(dict(a.second or {}), b.second)
    return Taylor(a.value + b.value, _add(dict(a.first), b.first), second)


def _product(a: Any, b: Any) -> Taylor:
    a, b = (a, b) if isinstance(a, Taylor) else (b, a)
    found = a.through(a.value * value_of(b), value_of(b), None)
    if isinstance(b, Taylor):
        found = _sum(found, b.through(0.0, a.value, None))
        second = found.second
        if second is None:
            return found
        for i, j in itertools.product(a.first, b.first):
            cross = a.first[i] * b.first[j] * (1 + (i == j))
            _add(second, {(min(i, j), max(i, j)): cross})
    return found


def _where(condition: Any, a: Any, b: Any) -> Taylor:
    like = a if isinstance(a, Taylor) else b
    none: Any = None if like.second is None else {}
    a, b = (x if isinstance(x, Taylor) else Taylor(_numbers(x), {}, none) for x in (a, b))

    def pick(one: dict[Any, Any], other: dict[Any, Any]) -> dict[Any, Any]:
        return {k: np.where(condition, one.get(k, 0.0), other.get(k, 0.0)) for k in one | other}

    second = None if none is None else pick(a.second, b.second)
    return Taylor(np.where(condition, a.value, b.value), pick(a.first, b.first), second)


def _maximum(a: Any, b: Any) -> Taylor:
    """At a tie, the slope is the mean of the two sides'."""
    x, y = value_of(a), value_of(b)
    return _where(x > y, a, _where(x < y, b, (a + b) / 2))


def _power(a: Any, b: Any) -> Taylor:
    value = np.power(value_of(a), value_of(b))
    if not isinstance(b, Taylor):

        def term(factor: Any, drop: int) -> Any:
            return np.where(factor == 0, 0.0, factor * np.power(a.value, b - drop))

        return a.through(value, term(b, 1), lambda: term(b * (b - 1), 2))
    if isinstance(a, Taylor):
        at_zero = _where(_stays_zero(a), np.power(0.0, b), _power(a, b.value))
        return _where(a.value == 0, at_zero, np.exp(b * np.log(a)))
    # A power of 0 stays 0 while the exponent is positive.
    log = np.log(np.where((a == 0) & (b.value > 0), 1.0, a))
    return b.through(value, value * log, lambda: value * log**2)


def _stays_zero(a: Taylor) -> Any:
    found = a.value == 0
    for slope in a.first.values():
        found = found & (slope == 0)
    return found


def _exprel(t: Taylor) -> Taylor:
    """(eᵗ − 1)/t, which is smooth through 0."""
    x = np.atleast_1d(t.value)
    power, inverse = np.exp(x), 1 / x
    found = [(power - 1) * inverse]
    for order in (1, 2) if t.second is not None else (1,):
        found.append((power - order * found[-1]) * inverse)
    small = np.flatnonzero(np.abs(x) < _SMALL)
    near_zero = np.vander(x.take(small), _TERMS, increasing=True) @ _SERIES
    for values, series in zip(found, near_zero.T, strict=False):
        values.put(small, series)
    return t.through(found[0], found[1], lambda: found[2])


def boxcox(x: Any, lam: Any) -> Any:
    """(x^λ − 1)/λ, which is ln x at λ = 0."""
    if not (isinstance(x, Taylor) or isinstance(lam, Taylor)):
        found = special.boxcox(_numbers(x), _numbers(lam))
        return pd.Series(found, x.index) if isinstance(x, pd.Series) else found
    x = x if isinstance(x, Taylor) else _numbers(x)
    log = np.log(x)
    if isinstance(x, Taylor) or (np.abs(lam.value) < _SMALL).any():
        found = log * _exprel(lam * log)
    else:
        # The usual case, in a third of the time: away from λ = 0 the quotients lose few digits.
        power, inverse = np.exp(lam.value * log), 1 / lam.value
        value = (power - 1) * inverse
        power *= log
        slope = (power - value) * inverse
        found = lam.through(value, slope, lambda: (power * log - 2 * slope) * inverse)
    zero = value_of(x) == 0
    return _where(zero, (x**lam - 1) / lam, found) if zero.any() else found


def _rule(function: Any, slope: Any, bend: Any) -> Callable[[Taylor], Taylor]:
    """``slope`` takes the argument x and the value y, and ``bend`` the slope s as well."""

    def apply(a: Taylor) -> Taylor:
        x, y = a.value, function(a.value)
        s = slope(x, y)
        return a.through(y, s, bend and (lambda: bend(x, y, s)))

    return apply


_LN2, _LN10 = np.log(2), np.log(10)
_UNARY: dict[Any, tuple[Any, Any]] = {
    np.positive: (lambda x, y: 1.0, None),
    np.negative: (lambda x, y: -1.0, None),
    np.absolute: (lambda x, y: np.sign(x), None),
    np.fabs: (lambda x, y: np.sign(x), None),
    np.reciprocal: (lambda x, y: -y * y, lambda x, y, s: -2 * s * y),
    np.square: (lambda x, y: 2 * x, lambda x, y, s: 2.0),
    np.sqrt: (lambda x, y: 0.5 / y, lambda x, y, s: -s / (2 * x)),
    np.cbrt: (lambda x, y: 1 / (3 * y * y), lambda x, y, s: -2 * s / (3 * x)),
    np.exp: (lambda x, y: y, lambda x, y, s: y),
    np.exp2: (lambda x, y: y * _LN2, lambda x, y, s: s * _LN2),
    np.expm1: (lambda x, y: np.exp(x), lambda x, y, s: s),
    np.log: (lambda x, y: 1 / x, lambda x, y, s: -s * s),
    np.log2: (lambda x, y: 1 / (x * _LN2), lambda x, y, s: -s / x),
    np.log10: (lambda x, y: 1 / (x * _LN10), lambda x, y, s: -s / x),
    np.log1p: (lambda x, y: 1 / (1 + x), lambda x, y, s: -s * s),
    np.sin: (lambda x, y: np.cos(x), lambda x, y, s: -y),
    np.cos: (lambda x, y: -np.sin(x), lambda x, y, s: -y),
    np.tan: (lambda x, y: 1 + y * y, lambda x, y, s: 2 * y * s),
    np.sinh: (lambda x, y: np.cosh(x), lambda x, y, s: y),
    np.cosh: (lambda x, y: np.sinh(x), lambda x, y, s: y),
    np.tanh: (lambda x, y: 1 - y * y, lambda x, y, s: -2 * y * s),
    np.arcsin: (lambda x, y: (1 - x * x) ** -0.5, lambda x, y, s: x * s**3),
    np.arccos: (lambda x, y: -((1 - x * x) ** -0.5), lambda x, y, s: x * s**3),
    np.arctan: (lambda x, y: 1 / (1 + x * x), lambda x, y, s: -2 * x * s * s),
    np.arcsinh: (lambda x, y: (1 + x * x) ** -0.5, lambda x, y, s: -x * s**3),
    np.arccosh: (lambda x, y: (x * x - 1) ** -0.5, lambda x, y, s: -x * s**3),
    np.arctanh: (lambda x, y: 1 / (1 - x * x), lambda x, y, s: 2 * x * s * s),
    special.expit: (lambda x, y: y * special.expit(-x), lambda x, y, s: s * (1 - 2 * y)),
    special.log_expit: (lambda x, y: special.expit(-x), lambda x, y, s: -s * special.expit(x)),
    special.erf: (lambda x, y: 2 * np.exp(-x * x) / np.pi**0.5, lambda x, y, s: -2 * x * s),
    special.ndtr: (lambda x, y: np.exp(-x * x / 2) / (2 * np.pi) ** 0.5, lambda x, y, s: -x * s),
}
_RULES: dict[Any, Callable[..., Taylor]] = {
    **{function: _rule(function, *rules) for function, rules in _UNARY.items()},
    np.add: _sum,
    np.subtract: lambda a, b: _sum(a, -b),
    np.multiply: _product,
    np.true_divide: lambda a, b: _product(a, np.reciprocal(b)),
    np.power: _power,
    np.float_power: _power,
    np.maximum: _maximum,
    np.minimum: lambda a, b: -_maximum(-a, -b),
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.logaddexp: lambda a, b: a - special.log_expit(a - b),
    special.boxcox: boxcox,
}
#: The names of the functions whose derivatives are known, all of which are continuous.
CONTINUOUS = frozenset(function.__name__ for function in _RULES)
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_NAMES = dict.fromkeys(_COMPARISONS, "a comparison")
