"""Values that carry their exact first and second derivatives through NumPy's functions.

This is forward-mode automatic differentiation. A term's code is run with a `Taylor` in place of a
parameter or a column, and NumPy hands each of its functions over to a rule below. A step that has
no rule raises `NotDifferentiable`, so a derivative is never wrong in silence.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

Key = TypeVar("Key")
#: A float or an array of floats. Values and their derivatives broadcast against one another.
Values: TypeAlias = Any
#: Such values, or a `Taylor`.
Operand: TypeAlias = Any

#: Below this size of t, the derivatives of (eᵗ − 1)/t come from their series.
_SMALL = 0.1
#: The terms of those series that give double precision there.
_N_TERMS = 10
#: (n, k): the coefficient of tⁿ in the k-th derivative, 1/(n! (n + k + 1)).
_SERIES = np.array(
    [[1 / math.factorial(n) / (n + k + 1) for k in range(3)] for n in range(_N_TERMS)]
)


class NotDifferentiable(TypeError):
    """A step whose derivative is not known. The message names the step."""


class Taylor(NDArrayOperatorsMixin):
    """A value, with its derivatives in some variables that are known by their numbers.

    ``first[i]`` is the derivative in variable i, and ``second[i, j]``, for i ≤ j, the second
    derivative. An entry that is absent is zero. ``second`` is None if it is not wanted.
    """

    def __init__(
        self, value: Values, first: dict[int, Values], second: dict[tuple[int, int], Values] | None
    ) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, number: int, value: Values, order: int) -> Taylor:
        """Make the variable ``number``, to carry derivatives up to the ``order`` 1 or 2."""
        return cls(np.asarray(value, dtype=float), {number: 1.0}, {} if order > 1 else None)

    def chain(self, value: Values, slope: Values, curvature: Callable[[], Values] | None) -> Taylor:
        """Return f(u), where u is this, given f, f′ and a function for f″, or None if that is 0.

        By the chain rule, f_i = f′ u_i and f_ij = f′ u_ij + f″ u_i u_j.
        """
        first = {i: _times(slope, u_i) for i, u_i in self.first.items()}
        if self.second is None:
            return Taylor(value, first, None)
        second = {pair: _times(slope, u_ij) for pair, u_ij in self.second.items()}
        if curvature is not None:
            f2 = curvature()
            for i, j in itertools.combinations_with_replacement(sorted(self.first), 2):
                _accumulate(second, {(i, j): _times(f2, self.first[i] * self.first[j])})
        return Taylor(value, first, second)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: Any
    ) -> Any:
        """Apply the rule for one of NumPy's elementwise functions or operators."""
        # An operator such as += asks for the result in place, and is content with a new one.
        writes_to_array = not all(isinstance(out, Taylor) for out in options.pop("out", ()))
        if method != "__call__" or options or writes_to_array or ufunc not in _RULES:
            step = "a comparison" if ufunc in _COMPARISONS else f"{ufunc.__name__}()"
            raise NotDifferentiable(step)
        return _RULES[ufunc](*map(_as_operand, inputs))

    def __array_function__(
        self, function: Callable[..., object], types: object, args: list[Operand], options: object
    ) -> Operand:
        """Apply ``np.where`` or ``np.clip``, the only other functions of NumPy's with a rule."""
        if function is np.where and len(args) == 3 and not isinstance(args[0], Taylor):
            return _where(np.asarray(args[0]) != 0, args[1], args[2])
        if function is np.clip and len(args) == 3 and not options:
            x, low, high = args
            x = x if low is None else np.maximum(x, low)
            return x if high is None else np.minimum(x, high)
        raise NotDifferentiable(f"{function.__name__}()")

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise NotDifferentiable("a conversion to an array")

    def __float__(self) -> float:
        raise NotDifferentiable("a function of plain numbers, such as those of math")

    def __bool__(self) -> bool:
        raise NotDifferentiable("a condition")


def value_of(x: Operand) -> Values:
    return x.value if isinstance(x, Taylor) else x


def _as_operand(x: object) -> Operand:
    return x if isinstance(x, Taylor) else np.asarray(x, dtype=float)


def _times(factor: Values, derivative: Values) -> Values:
    """Multiply, but spare the work where the derivative is a variable's own, which is 1."""
    return factor if isinstance(derivative, float) and derivative == 1 else factor * derivative


def _accumulate(total: dict[Key, Values], more: Mapping[Key, Values]) -> dict[Key, Values]:
    """Add derivatives into ``total`` by key, and return it."""
    for key, value in more.items():
        total[key] = total[key] + value if key in total else value
    return total


# Functions of two operands, of which at least one is a Taylor


def _sum(a: Operand, b: Operand) -> Taylor:
    """Add the values, and the derivatives key by key."""
    if not isinstance(a, Taylor):
        a, b = b, a
    if not isinstance(b, Taylor):
        return Taylor(a.value + b, a.first, a.second)
    second = None if b.second is None else _accumulate(dict(a.second or {}), b.second)
    return Taylor(a.value + b.value, _accumulate(dict(a.first), b.first), second)


def _product(a: Operand, b: Operand) -> Taylor:
    """Multiply, by (ab)_i = b a_i + a b_i and (ab)_ij = b a_ij + a b_ij + a_i b_j + a_j b_i."""
    if not isinstance(a, Taylor):
        a, b = b, a
    product = a.chain(a.value * value_of(b), value_of(b), None)
    if not isinstance(b, Taylor):
        return product
    product = _sum(product, b.chain(0.0, a.value, None))
    if product.second is not None:
        for i, j in itertools.product(a.first, b.first):
            cross = a.first[i] * b.first[j] * (2 if i == j else 1)
            _accumulate(product.second, {(min(i, j), max(i, j)): cross})
    return product


def _where(condition: Values, a: Operand, b: Operand) -> Taylor:
    """Take the value and the derivatives of ``a`` where the condition holds, and else of ``b``."""
    has_second = (a if isinstance(a, Taylor) else b).second is not None
    a, b = (x if isinstance(x, Taylor) else Taylor(_as_operand(x), {}, {}) for x in (a, b))

    def pick(of_a: dict[Key, Values], of_b: dict[Key, Values]) -> dict[Key, Values]:
        return {k: np.where(condition, of_a.get(k, 0.0), of_b.get(k, 0.0)) for k in of_a | of_b}

    second = pick(a.second, b.second) if has_second else None
    return Taylor(np.where(condition, a.value, b.value), pick(a.first, b.first), second)


def _maximum(a: Operand, b: Operand) -> Taylor:
    """Take the larger. At a tie, the slope is the mean of the two sides'."""
    x, y = value_of(a), value_of(b)
    return _where(x > y, a, _where(x < y, b, (a + b) / 2))


def _power(a: Operand, b: Operand) -> Taylor:
    """Raise ``a`` to the power ``b``, with derivatives that are right at a = 0 too."""
    value = np.power(value_of(a), value_of(b))
    if not isinstance(b, Taylor):

        def derivative(coefficient: Values, order: int) -> Values:
            """Return coefficient × a^(b − order), which is 0 for a coefficient of 0 even at 0."""
            return np.where(coefficient == 0, 0.0, coefficient * np.power(a.value, b - order))

        return a.chain(value, derivative(b, 1), lambda: derivative(b * (b - 1), 2))
    if not isinstance(a, Taylor):
        # The derivatives are a^b ln a and a^b (ln a)². A power of 0 stays 0 while b is positive.
        log = np.log(np.where((a == 0) & (b.value > 0), 1.0, a))
        return b.chain(value, value * log, lambda: value * log**2)
    # Away from 0, a^b = exp(b ln a). At 0, the exponent matters only if the base stays there.
    stays_zero = a.value == 0
    for slope in a.first.values():
        stays_zero = stays_zero & (slope == 0)
    at_zero = _where(stays_zero, np.power(0.0, b), _power(a, b.value))
    return _where(a.value == 0, at_zero, np.exp(b * np.log(a)))


# The Box–Cox transform

#: At these powers, x^λ − 1 keeps four digits or more for any x from 1e-4 to 1e12.
_MODERATE_POWERS = (-1.0, 3.0)


def boxcox(x: Operand, lam: Operand) -> Operand:
    """Return (x^λ − 1)/λ, which is ln x at λ = 0."""
    if not (isinstance(x, Taylor) or isinstance(lam, Taylor)):
        numbers, power = _as_operand(x), _as_operand(lam)
        if np.ndim(power) == 0 and abs(power) > 1e-19:
            # This is SciPy's own formula, which NumPy computes several times as fast.
            with np.errstate(all="ignore"):
                values = np.expm1(power * np.log(numbers)) / power
        else:
            values = special.boxcox(numbers, power)
        return pd.Series(values, x.index) if isinstance(x, pd.Series) else values
    x = _as_operand(x)
    log = np.log(x)
    if isinstance(x, Taylor) or (np.abs(lam.value) < _SMALL).any():
        result = log * _exprel(lam * log)
    else:
        # The usual case, in a third of the time: away from λ = 0 the quotients lose few digits.
        # With f = (x^λ − 1)/λ, f′ = (x^λ ln x − f)/λ and f″ = (x^λ (ln x)² − 2f′)/λ.
        power, inverse = np.exp(lam.value * log), 1 / lam.value
        value = (power - 1) * inverse
        power *= log
        slope = (power - value) * inverse
        result = lam.chain(value, slope, lambda: (power * log - 2 * slope) * inverse)
    is_zero = value_of(x) == 0
    return _where(is_zero, (x**lam - 1) / lam, result) if is_zero.any() else result


def boxcox_up_to_a_constant(x: Operand, lam: Operand) -> Operand:
    """Return `boxcox`, but without its constant −1/λ if the power is steep.

    x^λ may then be so far below 1 that the subtraction would leave none of its digits.
    """
    least, most = _MODERATE_POWERS
    power = value_of(lam)
    if np.size(power) != 1 or least <= power <= most:
        return boxcox(x, lam)
    x = _as_operand(x)
    with np.errstate(all="ignore"):
        return np.where(value_of(x) >= 0, x**lam / lam, np.nan)


def _exprel(t: Taylor) -> Taylor:
    """Return f(t) = (eᵗ − 1)/t, which is smooth through 0.

    Differentiating t f = eᵗ − 1 gives f⁽ᵏ⁾ = (eᵗ − k f⁽ᵏ⁻¹⁾)/t, which cancels badly near 0.
    """
    x = np.atleast_1d(t.value)
    power, inverse = np.exp(x), 1 / x
    derivatives = [(power - 1) * inverse]
    for k in (1,) if t.second is None else (1, 2):
        derivatives.append((power - k * derivatives[-1]) * inverse)
    small = np.flatnonzero(np.abs(x) < _SMALL)
    by_series = np.vander(x.take(small), _N_TERMS, increasing=True) @ _SERIES
    for k, values in enumerate(derivatives):
        values.put(small, by_series[:, k])
    return t.chain(derivatives[0], derivatives[1], lambda: derivatives[2])


# The table of rules


def _unary_rule(
    function: np.ufunc, slope: Callable[..., Values], curvature: Callable[..., Values] | None
) -> Callable[[Taylor], Taylor]:
    """Make the rule for a function of one operand, from its entry in `_UNARY`."""

    def apply(a: Taylor) -> Taylor:
        x, y = a.value, function(a.value)
        s = slope(x, y)
        return a.chain(y, s, None if curvature is None else lambda: curvature(x, y, s))

    return apply


_LN2 = np.log(2)
_LN10 = np.log(10)
#: For y = f(x), the slope s from x and y; and the second derivative from x, y and s, or None for 0.
_UNARY: dict[np.ufunc, tuple[Callable[..., Values], Callable[..., Values] | None]] = {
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
_RULES: dict[np.ufunc, Callable[..., Taylor]] = {
    **{function: _unary_rule(function, *derivatives) for function, derivatives in _UNARY.items()},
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
