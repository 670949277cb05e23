"""A covariance as a formula, which gives the entries between any two sets of rows.

A formula is a tree of tuples. Each node names its kind, and refers to tensors only by their position among the
row tensors or the constants. So it holds no graph, and can be stored as plain data: the kinds and their arguments
are part of the stored format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from gpytorch.kernels.piecewise_polynomial_kernel import _get_cov
from torch import Tensor

from . import stationary

Node = tuple[Any, ...]


class Formula(NamedTuple):
    """A kernel as a tree of operations on tensors, which can be evaluated between any two sets of rows."""

    tree: Node
    dtype: torch.dtype

    def __call__(self, left: Sequence[Tensor], right: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
        """Compute the entries between two sets of rows of the row tensors. The two may be the same list."""
        return _Entries(left, right, constants, self.dtype).of(self.tree)

    @property
    def is_plain(self) -> bool:
        """Whether it calls no kernel object, and so can be stored."""
        return _is_plain(self.tree)


def _is_plain(node: Node) -> bool:
    return node[0] != "call" and all(_is_plain(part) for part in node if isinstance(part, tuple))


class _Entries(NamedTuple):
    """The evaluator of a formula's tree, with a method for each kind of node."""

    left: Sequence[Tensor]
    right: Sequence[Tensor]
    constants: Sequence[Tensor]
    dtype: torch.dtype

    def of(self, node: Node) -> Tensor:
        kind, *arguments = node
        entries = getattr(self, kind)(*arguments)
        return entries if entries.dtype == self.dtype else entries.to(self.dtype)

    def zero(self) -> Tensor:
        return self.left[0].new_zeros(self.left[0].shape[-2], self.right[0].shape[-2])

    def sum(self, *parts: Node) -> Tensor:
        return reduce(torch.add, map(self.of, parts))

    def product(self, *parts: Node) -> Tensor:
        return reduce(torch.mul, map(self.of, parts))

    def scale(self, part: Node, factor: int) -> Tensor:
        return self.of(part) * self.constants[factor]

    def dot(self, rows: int) -> Tensor:
        return self.left[rows] @ self.right[rows].mT

    def polynomial(self, rows: int, offset: int, power: int) -> Tensor:
        return (self.dot(rows) + self.constants[offset]).pow(power)

    def table(self, rows: int, matrix: int) -> Tensor:
        """Look up entries of a matrix. Each row holds its position among the rows of all batch members."""
        size = self.constants[matrix].shape[-1]
        positions = self.left[rows] * size + self.right[rows].mT % size
        return self.constants[matrix].flatten().index_select(0, positions.flatten()).view(positions.shape)

    def correlation(self, rows: int, nu: float) -> Tensor:
        return stationary.correlation(self.left[rows], self.right[rows], nu, self.dtype)

    def rational(self, rows: int, alpha: int) -> Tensor:
        power = self.constants[alpha]
        return (1 + self._squares(rows).clamp_min(0).to(self.dtype) / (2 * power)).pow(-power)

    def cosine(self, rows: int) -> Tensor:
        return (math.pi * self._distances(rows)).cos()

    def piecewise(self, rows: int, j: int, q: int) -> Tensor:
        distances = self._distances(rows).to(self.dtype)
        return (1 - distances).clamp_min(0).pow(j + q) * _get_cov(distances, j, q)

    def spectral(self, rows: int, weights: int, frequencies: int, scales: int) -> Tensor:
        """Evaluate a spectral mixture, whose constants are ``(..., mixtures, 1, 1, columns)``."""
        lags = (self.left[rows].unsqueeze(-2) - self.right[rows].unsqueeze(-3)).unsqueeze(-4)
        decay = (lags * self.constants[scales]).square().mul(-2 * math.pi**2).exp()
        waves = (lags * (2 * math.pi * self.constants[frequencies])).cos()
        by_column = (decay * waves * self.constants[weights]).sum(-4)
        return reduce(torch.mul, by_column.unbind(-1))

    def call(self, function: Callable[..., Tensor]) -> Tensor:
        return function(self.left, self.right, self.constants)

    def _squares(self, rows: int) -> Tensor:
        left = self.left[rows]
        right = None if self.right[rows] is left else self.right[rows]
        return stationary.squared_distances(left, right, torch.float64)

    def _distances(self, rows: int) -> Tensor:
        return self._squares(rows).clamp_min(1e-30).sqrt()
