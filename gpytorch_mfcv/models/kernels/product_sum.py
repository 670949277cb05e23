"""A formula as a sum of terms, each a product of scales and of stationary factors.

That covers all sums and products of scaled RBF, Matérn and periodic kernels. It is the form that ``evaluator`` and the
compiled loops work on.
"""

from __future__ import annotations

import math
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Values = TypeVar("Values", float, np.ndarray, "Tensor")

MOST_FACTORS = 32  # Products of sums are multiplied out, and beyond this the formula's own tree is less work.
FARTHEST = 1e6  # Every correlation is 0 at this squared distance, and larger ones are cut to it.
KINK = 1e-22  # The exponential kernel has no slope at 0, so it is taken as level within this squared distance.


class Factor(NamedTuple):
    """A Matérn correlation, or the RBF's if ``nu`` is infinite, of the points in one row tensor."""

    rows: int
    nu: float


class Product(NamedTuple):
    """One term. ``scales`` are positions among the formula's constants."""

    factors: tuple[Factor, ...]
    scales: tuple[int, ...]


ProductSum = tuple[Product, ...]


def product_sum(node: tuple) -> ProductSum | None:
    """Multiply out a formula's tree. ``None`` says that it has another form."""
    kind, *arguments = node
    if kind == "correlation":
        return (Product((Factor(*arguments),), ()),)
    if kind not in ("scale", "sum", "product"):
        return None
    parts = [product_sum(part) or () for part in arguments if isinstance(part, tuple)]
    if not all(parts):
        return None
    if kind == "scale":
        terms = [Product(term.factors, (*term.scales, arguments[1])) for term in parts[0]]
    elif kind == "sum":
        terms = [term for part in parts for term in part]
    elif math.prod(map(len, parts)) <= MOST_FACTORS:
        terms = list(map(_multiplied, product(*parts)))
    else:
        return None
    return tuple(terms) if sum(len(term.factors) for term in terms) <= MOST_FACTORS else None


def _multiplied(terms: ProductSum) -> Product:
    factors = tuple(factor for term in terms for factor in term.factors)
    return Product(factors, tuple(scale for term in terms for scale in term.scales))


def matern_polynomial(r: Values, squares: Values, nu: float) -> Values | float:
    """Give p, where the correlation at the distance r is p exp(−r). So a product of them needs one exponential."""
    if nu > 2:
        return squares * (1 / 3) + r + 1.0
    return r + 1.0 if nu > 1 else 1.0


def matern_rate(r: Values, squares: Values, polynomial: Values | float, nu: float) -> Values | float:
    """Give the derivative of the log correlation by one point z, divided by z − z′."""
    if nu > 2:
        return (r + 1.0) / polynomial * (-1 / 3)
    return -1.0 / polynomial if nu > 1 else -r / (squares + KINK)


RBF_RATE = -2.0  # This is the same derivative for the RBF kernel, whose correlation is exp(−r²).
