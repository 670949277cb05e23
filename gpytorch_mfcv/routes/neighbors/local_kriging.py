"""Each query kriged from its own neighbours, by one batched factorisation of (queries, m + 1, m + 1), in chunks.

With v the kriging weights negated and followed by 1, the residual is vᵀr and its variance vᵀΣ v. Let a and β solve
the neighbours' own system, and λ be the multipliers of the trend. To first order,

    δ residual = vᵀ(δr − δΣ a − δF β) + λᵀ δFᵀ a,    δ variance = vᵀ δΣ v − 2 vᵀ δF λ.

So the backward pass keeps n m numbers, evaluates the kernel again, and factorises nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...algebra import rounding
from ...algebra.symmetric import through
from ...algebra.triangular import cholesky, identity_like, solve_lower
from ...covariance.tiles import Tiled
from ...runtime import memory, progress
from ...runtime.precision import full_precision

NAME = "the covariance of a neighbourhood"


def krige(
    matrix: Tiled, columns: Tensor, basis: Tensor | None, index: np.ndarray, roughness: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The residuals, ``(..., queries, columns)``, and their variances, ``(..., queries)``.

    Args:
        columns, basis: ``(..., cells, any)``, with the batch shape of the matrix.
        index: ``(queries, members, m + 1)``: for each batch member the neighbours, or −1, and last the query itself.
    """
    problem, inputs = _flatten(matrix, columns, basis, index)
    keep = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    both = _Krige.apply(problem, roughness, keep, *inputs).movedim(0, -2)
    return both[..., :-1], both[..., -1]


def kriging_weights(matrix: Tiled, basis: Tensor | None, index: np.ndarray) -> tuple[Tensor, Tensor]:
    """The cells of each neighbourhood and their weights v, both ``(queries, ..., m + 1)``. Padding weighs nothing."""
    problem, inputs = _flatten(matrix, torch.zeros_like(matrix.diagonal).unsqueeze(-1), basis, index)
    cells = []
    weights = []
    for _, rows, real in problem.chunks(inputs[0]):
        cells.append(rows % matrix.diagonal.shape[-1])
        weights.append(_solve(problem, inputs, rows, real)[1][0][..., 0])
    return torch.cat(cells), torch.cat(weights)


def _flatten(matrix: Tiled, columns: Tensor, basis: Tensor | None, index: np.ndarray) -> tuple[_Problem, list[Tensor]]:
    batch = matrix.diagonal.shape[:-1]
    basis = columns[..., :0].double() if basis is None else basis
    by_row = [columns, basis, matrix.diagonal.unsqueeze(-1), *matrix.rows]
    flat = [x.expand(*batch, -1, -1).flatten(0, -2) for x in by_row]
    return _Problem(matrix.rebuild, batch, len(flat), index), [*flat, *matrix.constants]


class _Problem(NamedTuple):
    """``by_row`` of the tensors run over the rows of all members: the columns, the basis, the diagonal, and others."""

    rebuild: Any
    batch: torch.Size
    by_row: int
    neighbors: np.ndarray

    def chunks(self, flat: Tensor) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """The queries, their rows among all members' rows, and which of those are not padding, if any are."""
        queries, members, size = self.neighbors.shape
        step = max(1, 4 * memory.working_size(flat.device) // (members * size**2))
        offsets = np.arange(members)[:, None] * (len(flat) // members)
        for start in range(0, queries, step):
            index = self.neighbors[start : start + step]
            shape, real = (len(index), *self.batch, size), None
            if index.min() < 0:
                real = torch.as_tensor(index >= 0, device=flat.device).view(shape)
                index = np.where(index < 0, index[..., -1:], index)
            yield slice(start, start + step), torch.as_tensor(index + offsets, device=flat.device).view(shape), real


def _take(flat: Tensor, rows: Tensor) -> Tensor:
    return flat.index_select(0, rows.flatten()).view(*rows.shape, flat.shape[-1])


def _solve(
    problem: _Problem, tensors: Sequence[Tensor], rows: Tensor, real: Tensor | None
) -> tuple[Tensor, list[Tensor], tuple[Tensor, Tensor]]:
    """The residuals beside the variance; [v, a] and [λ, β]; the diagonal and the pivots."""
    columns, basis, noise, *inputs = (_take(x, rows) for x in tensors[: problem.by_row])
    covariance = problem.rebuild([noise.squeeze(-1), *inputs, *tensors[problem.by_row :]]).whole()
    if real is not None:
        covariance = torch.where(real.unsqueeze(-1) & real.unsqueeze(-2), covariance, identity_like(covariance))
        columns, basis = columns * real.unsqueeze(-1), basis * real.unsqueeze(-1)
    factor = cholesky(covariance, NAME)
    deviation, white = factor[..., -1:, -1:], solve_lower(factor, columns)
    residuals, variance, known = white[..., -1:, :] * deviation, deviation.square(), white[..., :-1, :]
    away, multipliers = (
        torch.zeros_like(known[..., :1]),
        known.new_empty(*known.shape[:-2], 0, 1 + known.shape[-1]).double(),
    )
    if basis.shape[-1]:  # in float64 and by QR, since over a small neighbourhood the basis is nearly collinear
        white_basis = solve_lower(factor.double(), basis)
        span, upper = torch.linalg.qr(white_basis[..., :-1, :])
        spread = solve_lower(upper.mT, (white_basis[..., -1:, :] * deviation).mT)
        multipliers = torch.cat([-spread, span.mT @ known.double()], -1)
        span, spread, fit = span.to(known), spread.to(known), multipliers[..., 1:].to(known)
        residuals, variance = residuals - spread.mT @ fit, variance + spread.mT @ spread
        away, known = -span @ spread, known - span @ fit
        multipliers = torch.linalg.solve_triangular(upper, multipliers, upper=True)
    with torch.no_grad():
        last = torch.cat([deviation, torch.zeros_like(residuals)], -1)
        weights = torch.cat([torch.cat([away, known], -1), last], -2)
        weights = torch.linalg.solve_triangular(factor.mT, weights, upper=True)
    diagonals = covariance.diagonal(dim1=-2, dim2=-1), factor.diagonal(dim1=-2, dim2=-1).square()
    return torch.cat([residuals, variance], -1).squeeze(-2), [weights, multipliers], diagonals


class _Krige(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: _Problem, roughness: Tensor | None, keep: bool, *tensors: Tensor) -> Tensor:
        wholes: list[Tensor] = []
        worst = []
        with progress.bar(len(problem.neighbors), "Kriging", "row") as bar:
            for queries, rows, real in problem.chunks(tensors[0]):
                both, kept, diagonals = _solve(problem, tensors, rows, real)
                worst.append(rounding.amplification(*diagonals, kept[0][..., 1:], roughness).max())
                parts = [both, *kept] if keep else [both]
                # Allocated once: small results kept between the large temporaries would fragment the heap.
                wholes = wholes or [part.new_empty(len(problem.neighbors), *part.shape[1:]) for part in parts]
                for whole, part in zip(wholes, parts, strict=True):
                    whole[queries] = part
                bar.update(len(rows))
        rounding.warn_if_inaccurate(torch.stack(worst))
        ctx.save_for_backward(*wholes[1:], *tensors)
        ctx.problem = problem
        return wholes[0]

    @staticmethod
    @full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        problem, (weights, multipliers, *tensors) = ctx.problem, ctx.saved_tensors
        if torch.is_grad_enabled():

            def again(inputs: list[Tensor]) -> Tensor:
                return torch.cat([_solve(problem, inputs, *chunk[1:])[0] for chunk in problem.chunks(inputs[0])])

            return None, None, None, *through(again, tensors, grad)
        needed, count = ctx.needs_input_grad[3:], problem.by_row
        totals = [torch.zeros_like(x) if need else None for x, need in zip(tensors[:count], needed, strict=False)]
        constants = [x.detach().requires_grad_(need) for x, need in zip(tensors[count:], needed[count:], strict=True)]
        for queries, rows, _ in problem.chunks(tensors[0]):
            v, a = weights[queries, ..., :1], weights[queries, ..., 1:]
            on_residuals, on_variance = grad[queries, ..., None, :-1], grad[queries, ..., None, -1:]
            a = (a * on_residuals).sum(-1, keepdim=True)
            other = on_variance * v - a  # the gradient on Σ is v otherᵀ
            on_basis = None
            if needed[1]:
                lagrange, beta = multipliers[queries, ..., :1], multipliers[queries, ..., 1:] @ on_residuals.mT.double()
                on_basis = (a - 2 * on_variance * v) * lagrange.mT - v * beta.mT
            inputs = [
                _take(x, rows).requires_grad_(need) for x, need in zip(tensors[3:count], needed[3:], strict=False)
            ]
            with torch.enable_grad():
                entries = problem.rebuild([v, *inputs, *constants]).formula(inputs, inputs, constants)
            if entries.requires_grad:
                entries.backward((v * other.mT).sum_to_size(entries.shape))
            for total, part in zip(
                totals, [v * on_residuals, on_basis, v * other, *(x.grad for x in inputs)], strict=True
            ):
                if total is not None and part is not None:
                    total.index_add_(0, rows.flatten(), part.flatten(0, -2))
        return None, None, None, *totals, *(x.grad for x in constants)
