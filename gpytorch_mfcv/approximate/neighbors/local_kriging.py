"""Kriging each query from its own neighbours, by batched factorisations of (queries, m + 1, m + 1).

With v the kriging weights negated and followed by 1, the residual is vᵀr and its variance vᵀΣ v. Let a and β solve
the neighbours' own system, and λ be the multipliers of the trend. To first order,

    δ residual = vᵀ(δr − δΣ a − δF β) + λᵀ δFᵀ a,    δ variance = vᵀ δΣ v − 2 vᵀ δF λ.

So the backward pass keeps n m numbers, evaluates the kernel again, and factorises nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support import memory, progress
from ..._support.precision import precise_backward
from ...exact.algebra import rounding
from ...exact.algebra.fallback import Fallback
from ...exact.algebra.symmetric import through
from ...exact.algebra.triangular import cholesky, orthonormal, solve_lower
from ...folds.bucket import pairs_of, with_identity
from ...models.kernels.tiles import Tiled
from .compiled import compiled_answers
from .neighborhoods import Neighborhoods

FEW_COLUMNS = 4
# A backward pass through a sum of kernels holds this many copies of a chunk's covariances at its peak.
COPIES = 16


class Kriged(NamedTuple):
    """The residual and the variance of each value, predicted from its neighbours."""

    residuals: Tensor
    variance: Tensor


def krige(
    matrix: Tiled, columns: Tensor, basis: Tensor | None, neighborhoods: Neighborhoods, roughness: Tensor | None
) -> Kriged:
    """Compute the residuals, ``(..., queries, columns)``, and their variances, ``(..., queries)``.

    Args:
        columns, basis: ``(..., cells, any)``, with the batch shape of the matrix.
    """
    queries, inputs = _flatten(matrix, columns, basis, neighborhoods)
    keep = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)

    def by_torch(*tensors: Tensor) -> Tensor:
        return _Krige.apply(queries, roughness, keep, *tensors)

    fast = compiled_answers(matrix, columns, basis, neighborhoods.index_on_host, keep)
    both = by_torch(*inputs).movedim(0, -2) if fast is None else Fallback.apply(fast, by_torch, *inputs)
    return Kriged(both[..., :-1], both[..., -1])


def kriging_weights(matrix: Tiled, basis: Tensor | None, neighborhoods: Neighborhoods) -> tuple[Tensor, Tensor]:
    """Give the cells of each neighbourhood and their weights v, both ``(queries, ..., m + 1)``. Padding weighs 0."""
    queries, inputs = _flatten(matrix, torch.zeros_like(matrix.diagonal).unsqueeze(-1), basis, neighborhoods)
    cells = []
    weights = []
    for chunk in queries.chunks(inputs[0]):
        cells.append(chunk.rows % matrix.diagonal.shape[-1])
        weights.append(_solve(queries, inputs, chunk).weights[..., 0])
    return torch.cat(cells), torch.cat(weights)


def _flatten(
    matrix: Tiled, columns: Tensor, basis: Tensor | None, neighborhoods: Neighborhoods
) -> tuple[_Queries, list[Tensor]]:
    batch = matrix.diagonal.shape[:-1]
    basis = columns[..., :0].double() if basis is None else basis
    by_row = [columns, basis, matrix.diagonal.unsqueeze(-1), *matrix.rows]
    flat = [x.expand(*batch, -1, -1).flatten(0, -2) for x in by_row]
    return _Queries(matrix.rebuild, batch, len(flat), neighborhoods), [*flat, *matrix.constants]


class _Chunk(NamedTuple):
    """Some queries, their rows among all members' rows, and which of those are not padding, if any are."""

    part: slice
    rows: Tensor
    real: Tensor | None


class _Queries(NamedTuple):
    """The layout of the inputs.

    The first ``by_row`` run over all members' rows: columns, basis, diagonal and points.
    """

    rebuild: Callable[[Sequence[Tensor]], Tiled]
    batch: torch.Size
    by_row: int
    neighborhoods: Neighborhoods

    def chunks(self, flat: Tensor) -> Iterator[_Chunk]:
        """Split the neighbourhoods into chunks that fit in memory."""
        count, members, size = self.neighborhoods.index_on_host.shape
        step = memory.chunk_length(flat, members * size**2, tiles=4.5, copies=COPIES)
        step = math.ceil(count / math.ceil(count / step))  # This makes the chunks equally long.
        offsets = torch.arange(members, device=flat.device).unsqueeze(-1) * (len(flat) // members)
        for start in range(0, count, step):
            part = slice(start, start + step)
            index = self.neighborhoods.index_on_device[part]
            shape = (len(index), *self.batch, size)
            real = None
            if self.neighborhoods.index_on_host[part].min() < 0:
                real = (index >= 0).view(shape)
                index = torch.where(index < 0, index[..., -1:], index)
            yield _Chunk(part, (index + offsets).view(shape), real)


def _take(flat: Tensor, rows: Tensor) -> Tensor:
    """Gather rows. A few columns go one by one, since single numbers are gathered several times faster."""
    if not 0 < flat.shape[-1] <= FEW_COLUMNS:
        return flat.index_select(0, rows.flatten()).view(*rows.shape, flat.shape[-1])
    columns = [column.index_select(0, rows.flatten()) for column in flat.unbind(-1)]
    return torch.stack(columns).view(-1, *rows.shape).movedim(0, -1)


def _add_at(total: Tensor, rows: Tensor, values: Tensor) -> None:
    """Add values at some rows, which is the adjoint of :func:`_take`."""
    if total.shape[-1] > FEW_COLUMNS:
        total.index_add_(0, rows.flatten(), values.flatten(0, -2))
        return
    for column, own in zip(total.unbind(-1), values.unbind(-1), strict=True):
        column.index_add_(0, rows.flatten(), own.flatten())


class _Solution(NamedTuple):
    """The solution of some neighbourhoods.

    Attributes:
        answers: The residuals, and then the variance.
        weights, multipliers: [v, a] and [λ, β].
        diagonal, pivots: The diagonal of the covariance, and the squared diagonal of its factor.
    """

    answers: Tensor
    weights: Tensor
    multipliers: Tensor
    diagonal: Tensor
    pivots: Tensor


def _solve(queries: _Queries, tensors: Sequence[Tensor], chunk: _Chunk) -> _Solution:
    """Predict the last cell of each neighbourhood from the others, and keep what the gradient needs."""
    columns, basis, noise, *inputs = (_take(x, chunk.rows) for x in tensors[: queries.by_row])
    covariance = queries.rebuild([noise.squeeze(-1), *inputs, *tensors[queries.by_row :]]).whole()
    if chunk.real is not None:
        covariance = with_identity(covariance, pairs_of(chunk.real))
        columns = columns * chunk.real.unsqueeze(-1)
        basis = basis * chunk.real.unsqueeze(-1)
    factor = cholesky(covariance, "the covariance of a neighbourhood")
    roots = factor.diagonal(dim1=-2, dim2=-1)
    deviation = roots[..., -1:, None]
    white = solve_lower(factor.to(columns.dtype), columns)
    residuals = white[..., -1:, :] * deviation
    variance = deviation.square()
    known = white[..., :-1, :]
    away = torch.zeros_like(known[..., :1])
    multipliers = basis.new_empty(*known.shape[:-2], 0, 1 + known.shape[-1])
    if basis.shape[-1]:
        white_basis = solve_lower(factor.to(basis.dtype), basis)
        span, change = orthonormal(white_basis[..., :-1, :])
        spread = (white_basis[..., -1:, :] * deviation @ change).mT
        fit = span.mT @ known.double()
        multipliers = change @ torch.cat([-spread, fit], -1)
        span, spread, fit = (x.to(known.dtype) for x in (span, spread, fit))
        residuals = residuals - spread.mT @ fit
        variance = variance + spread.mT @ spread
        away = -span @ spread
        known = known - span @ fit
    with torch.no_grad():
        last = torch.cat([deviation, torch.zeros_like(residuals)], -1)
        whitened = torch.cat([torch.cat([away, known], -1), last], -2)
        weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    answers = torch.cat([residuals, variance], -1).squeeze(-2)
    return _Solution(answers, weights, multipliers, covariance.diagonal(dim1=-2, dim2=-1), roots.square())


class _Krige(torch.autograd.Function):
    """Kriging from neighbourhoods a chunk at a time, with its gradient written out."""

    @staticmethod
    def forward(ctx: Any, queries: _Queries, roughness: Tensor | None, keep: bool, *tensors: Tensor) -> Tensor:
        count = len(queries.neighborhoods.index_on_host)
        wholes: list[Tensor] = []
        worst = []
        with progress.bar(count, "Kriging", "row") as bar:
            for chunk in queries.chunks(tensors[0]):
                found = _solve(queries, tensors, chunk)
                errors = rounding.amplification(found.diagonal, found.pivots, found.weights[..., 1:], roughness)
                worst.append(errors.max())
                parts = [found.answers, found.weights, found.multipliers] if keep else [found.answers]
                # They are allocated once, since small results kept between the large temporaries would fragment the
                # heap.
                wholes = wholes or [part.new_empty(count, *part.shape[1:]) for part in parts]
                for whole, part in zip(wholes, parts, strict=True):
                    whole[chunk.part] = part
                bar.update(len(chunk.rows))
        rounding.warn_if_inaccurate(torch.stack(worst))
        ctx.save_for_backward(*wholes[1:], *tensors)
        ctx.queries = queries
        return wholes[0]

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        queries = ctx.queries
        weights, multipliers, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():

            def again(inputs: list[Tensor]) -> Tensor:
                return torch.cat([_solve(queries, inputs, chunk).answers for chunk in queries.chunks(inputs[0])])

            return None, None, None, *through(again, tensors, grad)
        needed = ctx.needs_input_grad[3:]
        count = queries.by_row
        totals = [torch.zeros_like(x) if need else None for x, need in zip(tensors[:count], needed, strict=False)]
        constants = [x.detach().requires_grad_(need) for x, need in zip(tensors[count:], needed[count:], strict=True)]
        for part, rows, _ in queries.chunks(tensors[0]):
            on_residuals = grad[part, ..., None, :-1]
            on_variance = grad[part, ..., None, -1:]
            v = weights[part, ..., :1]
            a = (weights[part, ..., 1:] * on_residuals).sum(-1, keepdim=True)
            other = on_variance * v - a  # The gradient on Σ is v otherᵀ.
            on_basis = None
            if needed[1]:
                lagrange = multipliers[part, ..., :1]
                beta = multipliers[part, ..., 1:] @ on_residuals.mT.double()
                on_basis = (a - 2 * on_variance * v) * lagrange.mT - v * beta.mT
            inputs = [
                _take(x, rows).requires_grad_(need) for x, need in zip(tensors[3:count], needed[3:], strict=False)
            ]
            if any(needed[3:]):
                _pull_back(queries.rebuild([v.squeeze(-1), *inputs, *constants]), v, other)
            by_row = [v * on_residuals, on_basis, v * other, *(x.grad for x in inputs)]
            for total, own in zip(totals, by_row, strict=True):
                if total is not None and own is not None:
                    _add_at(total, rows, own)
        return None, None, None, *totals, *(x.grad for x in constants)


def _pull_back(matrices: Tiled, left: Tensor, right: Tensor) -> None:
    """Add to the ``grad`` of the rows and the constants what a gradient ``left rightᵀ`` on the entries gives."""
    with torch.enable_grad():
        entries = matrices.formula(matrices.rows, matrices.rows, matrices.constants)
    if entries.requires_grad:
        entries.backward((left * right.mT).sum_to_size(entries.shape))
