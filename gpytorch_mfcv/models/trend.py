"""Turning the ``trend`` argument into an orthonormal basis."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.host import holds, on_host
from .._support.shards import ONE_PROCESS, Shards
from ..aliases import TrendLike
from ..exact.algebra.triangular import identity_like, invert_lower, kron
from ..folds.bucket import Bucket
from ..folds.cells import Cells
from .support import check_finite

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
MOST_TERMS = 5000
FORMS = "None, 'constant', 'linear', 'quadratic', a function of the inputs, or a basis matrix"


class NamedTrend:
    """A trend that is a function of the inputs, and has a name for a reader.

    Attributes:
        is_global: Whether neighbours take it from least squares on all training rows, and so return to it far from the
            data. Otherwise each neighbourhood estimates it afresh.
    """

    name: str
    is_global: bool = False


def name_of(trend: object) -> str | None:
    if isinstance(trend, NamedTrend):
        return trend.name
    return trend if isinstance(trend, str) else None


def check_trend(trend: object) -> None:
    if isinstance(trend, str):
        if trend not in DEGREES:
            raise ValueError(f"unknown trend {trend!r}: give {FORMS}")
    elif not (trend is None or callable(trend) or isinstance(trend, list | tuple) or getattr(trend, "ndim", 0) > 0):
        raise TypeError(f"trend must be {FORMS}; got {trend!r}")


def count_terms(name: str, columns: int) -> int:
    """Count the terms of a named trend, and refuse too many before any is built."""
    count = math.comb(columns + DEGREES[name], DEGREES[name])
    _check_terms(count, f"trend={name!r} in {columns:,} columns")
    return count


def _check_terms(count: int, what: str) -> None:
    if count > MOST_TERMS:
        raise ValueError(
            f"{what} has {count:,} terms, but a trend may have at most {MOST_TERMS:,}: choose a smaller trend, or "
            "fewer columns"
        )


def read_basis(basis: Any, device: torch.device) -> Tensor:
    basis = basis if isinstance(basis, Tensor) else torch.tensor(np.array(on_host(basis), dtype=float), device="cpu")
    return (basis.unsqueeze(-1) if basis.ndim == 1 else basis).to(device)


class Trend:
    """A trend basis, made orthonormal on the observed cells in float64.

    Attributes:
        basis: ``(..., cells, p)``, in the type of the data.
        per_task: Whether each task has its own coefficients.
    """

    def __init__(
        self, trend: TrendLike, inputs: tuple[Tensor, ...], cells: Cells, like: Tensor, shards: Shards = ONE_PROCESS
    ) -> None:
        check_trend(trend)
        if not inputs and (callable(trend) or (isinstance(trend, str) and DEGREES[trend])):
            raise ValueError(
                f"the trend {trend!r} needs the inputs as tensors: pass them to fold_residuals as inputs=, "
                "or give a basis matrix"
            )
        self._trend = trend
        self._like = like
        self._width = cells.width
        self._polynomial = _Polynomial(trend, inputs, cells.rows, like, shards) if isinstance(trend, str) else None
        raw, self.per_task = self._evaluate(inputs, cells.rows)
        basis, self._change = orthonormalise(cells.select(raw, -2), shards)
        self.basis = basis.to(like.dtype)

    def at(self, inputs: tuple[Tensor, ...], rows: int) -> Tensor:
        """Evaluate the same basis at new inputs."""
        if self._polynomial is None and not callable(self._trend):
            raise TypeError("a basis matrix says nothing about new inputs: give the trend as a function, or by name")
        return (self._evaluate(inputs, rows)[0].double() @ self._change).to(self._like.dtype)

    def to_raw(self) -> Tensor:
        """Compute the matrix that takes coefficients of ``basis`` to those of the user's own columns, in float64."""
        if self._polynomial is None:
            return self._change
        return self._for_each_task(self._polynomial.to_raw()) @ self._change

    def _evaluate(self, inputs: tuple[Tensor, ...], rows: int) -> tuple[Tensor, bool]:
        """Evaluate the basis at some inputs, and say whether each task has its own coefficients."""
        if self._polynomial is not None:
            raw = self._polynomial(inputs, rows)
        else:
            raw = read_basis(self._trend(*inputs) if callable(self._trend) else self._trend, self._like.device)
        if raw.ndim < 2 or raw.shape[-2] not in (rows, rows * self._width) or not raw.shape[-1]:
            raise ValueError(
                f"the trend basis has shape {tuple(raw.shape)}, but there are {rows} rows: give ({rows}, p), "
                "with a column for each of p coefficients"
            )
        _check_terms(raw.shape[-1], "the trend basis")
        check_finite(raw, "the trend basis")
        per_task = raw.shape[-2] == rows
        return self._for_each_task(raw) if per_task else raw, per_task

    def _for_each_task(self, matrix: Tensor) -> Tensor:
        if self._width == 1:
            return matrix
        return kron(matrix, torch.eye(self._width, dtype=matrix.dtype, device=matrix.device))


class _Polynomial:
    """Monomials of centred and scaled inputs: those of raw map coordinates are all but collinear.

    The order is 1, then each input, then x_i x_j for i ≤ j.
    """

    def __init__(self, name: str, inputs: tuple[Tensor, ...], rows: int, like: Tensor, shards: Shards) -> None:
        self._degree = DEGREES[name]
        self._device = like.device
        x = self._columns(inputs, rows).detach()
        count = shards.total(rows)
        self._centre = shards.sum(x.sum(-2, keepdim=True)) / count
        spread = (shards.sum((x - self._centre).square().sum(-2, keepdim=True)) / count).sqrt()
        # What is left of a constant input is rounding, which must not be blown up into a column.
        self._scale = torch.where(spread > 1e-14 * self._centre.abs(), spread, torch.inf)
        pairs = islice(combinations_with_replacement(range(x.shape[-1] + 1), 2), count_terms(name, x.shape[-1]))
        self._pairs = torch.tensor(list(pairs), device=x.device).T

    def __call__(self, inputs: tuple[Tensor, ...], rows: int) -> Tensor:
        z = torch.nn.functional.pad((self._columns(inputs, rows) - self._centre) / self._scale, (1, 0), value=1.0)
        return z[..., self._pairs[0]] * z[..., self._pairs[1]] if self._degree == 2 else z

    def to_raw(self) -> Tensor:
        """Compute the matrix whose column j expands monomial j of the scaled inputs in those of the raw ones."""
        pad = torch.nn.functional.pad
        linear = torch.diag_embed(pad(1 / self._scale, (1, 0), value=1.0).squeeze(-2))
        linear[..., :1, 1:] = -self._centre / self._scale
        i, j = self._pairs
        left = linear[..., i]
        right = linear[..., j]
        return left[..., i, :] * right[..., j, :] + (i != j)[:, None] * left[..., j, :] * right[..., i, :]

    def _columns(self, inputs: tuple[Tensor, ...], rows: int) -> Tensor:
        """Put the inputs side by side. Integer tensors beside floating-point ones are task indices, and stay out."""
        if not self._degree:
            return torch.empty(rows, 0, dtype=torch.float64, device=self._device)
        columns = [x for x in inputs if x.is_floating_point()] or list(inputs)
        if any(x.shape[-2] != rows for x in columns):
            raise ValueError(
                f"a named trend needs inputs of shape ({rows}, d), got {[tuple(x.shape) for x in columns]}: "
                "give the trend as a function (for a minibatch, call model.set_train_data first)"
            )
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in columns))
        return torch.cat([x.double().expand(*batch, -1, -1) for x in columns], -1)


def orthonormalise(raw: Tensor, shards: Shards = ONE_PROCESS) -> tuple[Tensor, Tensor]:
    """Return ``raw @ T``, which is orthonormal, and T. A QR factor does the work, and a Cholesky the gradient."""
    tolerance = max(50 * torch.finfo(raw.dtype).eps, 1e-12) if raw.is_floating_point() else 1e-12
    raw = raw.double()
    upper = _qr_factor(raw.detach())
    if shards.count > 1:
        upper = _qr_factor(shards.stack(upper).movedim(0, -3).flatten(-3, -2))
    # The diagonal says how far each column stands from the span of those before it.
    lost = upper.diagonal(dim1=-2, dim2=-1).abs() <= tolerance * torch.linalg.vector_norm(upper, dim=-2)
    if not holds(~lost.any()):
        raise ValueError(
            f"the trend basis is collinear: column {lost.nonzero()[:, -1].min()} of {raw.shape[-1]} is a "
            "combination of those before it, so it lacks full rank. Drop that column, or choose a smaller trend"
        )
    rough = invert_lower(upper.mT).mT
    nearly = raw @ rough
    fine = invert_lower(torch.linalg.cholesky_ex(shards.sum(nearly.mT @ nearly)).L).mT
    return nearly @ fine, rough @ fine


def _qr_factor(matrix: Tensor) -> Tensor:
    upper = torch.linalg.qr(matrix, mode="r").R
    return torch.nn.functional.pad(upper, (0, 0, 0, matrix.shape[-1] - upper.shape[-2]))


def lacks_rank(gram: Tensor, dtype: torch.dtype) -> Tensor:
    """Flag each fold for which FᵀF over its training rows, ``(..., folds, p, p)``, is singular in any batch member."""
    spare = gram.detach() - (1e-11 if dtype == torch.float64 else 1e-5) * identity_like(gram)
    flags = spare[..., 0, 0] <= 0 if spare.shape[-1] == 1 else torch.linalg.cholesky_ex(spare).info > 0
    return flags.reshape(-1, flags.shape[-1]).any(0)


def loses_rank(basis: Tensor, buckets: list[Bucket]) -> Tensor:
    """Flag each fold, bucket by bucket, without which an orthonormal basis lacks full rank."""
    flags = []
    for bucket in buckets:
        rows = bucket.masked(basis.detach()[..., bucket.index, :].double())
        # Both products have the same eigenvalues, apart from zeros, so the smaller is taken.
        share = rows @ rows.mT if bucket.size < basis.shape[-1] else rows.mT @ rows
        flags.append(lacks_rank(identity_like(share) - share, basis.dtype))
    return torch.cat(flags)


def check_rank(lost: Tensor, folds: Tensor, name: Callable[[int], str], coefficients: int) -> None:
    if not holds(~lost.any()):
        raise RankError.without(name(int(folds[lost].min())), coefficients)


class RankError(ValueError):
    """The training rows cannot determine all coefficients of the trend."""

    @classmethod
    def without(cls, fold: str, coefficients: int) -> RankError:
        return cls(
            f"the trend basis loses rank without {fold}: the other rows cannot determine its {coefficients} "
            "coefficients. Choose a smaller trend, or folds that leave more varied rows"
        )
