"""Sums of products of powers of parameters: the weights in a precision, for both engines."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyspatial.arrays import Array

# A factor is a parameter x, or 1 - x, or 1 + x, or the cosine or sine of twice x degrees.
Factor = tuple[str, int]
Monomial = tuple[tuple[Factor, float], ...]


def _kinds(x: Any) -> list[Any]:
    return [x, 1 - x, 1 + x, np.cos(x * (np.pi / 90)), np.sin(x * (np.pi / 90))]


class Polynomial:
    """Powers may be negative or fractional, but only a single product can be raised to one."""

    def __init__(self, terms: Mapping[Monomial, float]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if value}

    def __add__(self, other: "Polynomial") -> "Polynomial":
        terms = dict(self.terms)
        for monomial, value in other.terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + value
        return Polynomial(terms)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + other * -1.0

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        others = other.terms if isinstance(other, Polynomial) else {(): other}
        terms: dict[Monomial, float] = {}
        for first, a in self.terms.items():
            for second, b in others.items():
                powers = dict(first)
                for factor, power in second:
                    powers[factor] = powers.get(factor, 0.0) + power
                product = tuple(sorted(item for item in powers.items() if item[1]))
                terms[product] = terms.get(product, 0.0) + a * b
        return Polynomial(terms)

    def __pow__(self, power: float) -> "Polynomial":
        ((monomial, value),) = self.terms.items()
        return Polynomial({tuple((x, own * power) for x, own in monomial): value**power})

    def at(self, values: Mapping[str, float]) -> "Polynomial":
        """With some parameters replaced by numbers."""
        terms: dict[Monomial, float] = {}
        for monomial, value in self.terms.items():
            known = [
                _kinds(values[x])[kind] ** power for (x, kind), power in monomial if x in values
            ]
            rest = tuple(item for item in monomial if item[0][0] not in values)
            terms[rest] = terms.get(rest, 0.0) + value * math.prod(known)
        return Polynomial(terms)


ONE = Polynomial({(): 1.0})


def variable(name: str) -> Polynomial:
    return Polynomial({(((name, 0), 1.0),): 1.0})


def one_minus(name: str) -> Polynomial:
    return Polynomial({(((name, 1), 1.0),): 1.0})


def one_minus_square(name: str) -> Polynomial:
    return one_minus(name) * Polynomial({(((name, 2), 1.0),): 1.0})


def double_angle(name: str) -> tuple[Polynomial, Polynomial]:
    """The cosine and sine of twice a parameter in degrees."""
    return Polynomial({(((name, 3), 1.0),): 1.0}), Polynomial({(((name, 4), 1.0),): 1.0})


class PolynomialTable:
    """Evaluates many polynomials in the parameters `names` at once.

    `same` gives, for any other name, the parameter that it stands for.
    """

    def __init__(
        self, polynomials: Sequence[Polynomial], names: Sequence[str], same: Mapping[str, str] = {}
    ) -> None:
        monomials = list(dict.fromkeys(x for each in polynomials for x in each.terms))
        self._sums = np.array([[each.terms.get(x, 0.0) for x in monomials] for each in polynomials])
        width = max([1, *map(len, monomials)])
        # Indices into 1 and then each kind of factor; a short product is padded with ones.
        self._factors = np.zeros((len(monomials), width), int)
        self._powers = np.ones((len(monomials), width))
        for i, monomial in enumerate(monomials):
            for j, ((name, kind), power) in enumerate(monomial):
                self._factors[i, j] = 1 + kind * len(names) + names.index(same.get(name, name))
                self._powers[i, j] = power

    def __call__(self, theta: Array) -> Array:
        """`theta` has the parameters along its last axis, and the result the polynomials."""
        one = np.ones((*theta.shape[:-1], 1))
        factors = np.concatenate([one, *_kinds(theta)], axis=-1)
        return (factors[..., self._factors] ** self._powers).prod(axis=-1) @ self._sums.T

    def stan_data(self) -> dict[str, Any]:
        return {
            "n_weights": len(self._sums),
            "n_products": len(self._factors),
            "n_factors": self._factors.shape[1],
            "factor_index": self._factors.T + 1,
            "factor_power": self._powers.T,
            "weight_of_products": self._sums,
        }
