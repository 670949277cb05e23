"""LAPACK's routines through SciPy, in place, on the upper triangles of a contiguous batch of arrays.

Torch's own copy their argument, clear its other triangle and invert by solving, which takes up to twice as long.
LAPACK works by columns, so it is given each transpose and told to use the lower triangle.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._support import blas
from .triangular import slices

# OpenBLAS's threaded syrk, and so potrf and potri, overrun a fixed buffer on large matrices and kill the process. With
# two threads and AVX-512 that starts near 15,500 rows. Other processors block otherwise, so we stay far below it.
MOST_ROWS = 8192
# Work between torch's operations gains from LAPACK only with this many multiplications, as its threads then spin on.
FEWEST_PRODUCTS = 2e9
LOOPED = 32  # From this size on, a loop over SciPy's routines is faster than NumPy's routines for a whole batch.
MIRRORED = 64  # A triangle is transposed in tiles with this side.
_BELOW = np.tri(MIRRORED, k=-1, dtype=bool)


@cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    prefix = "d" if dtype == np.float64 else "s"
    return getattr(scipy.linalg.lapack, prefix + name, None) or getattr(scipy.linalg.blas, prefix + name)


def _by_columns(matrices: np.ndarray) -> np.ndarray:
    """View a batch as a flat one of transposes."""
    assert matrices.flags.c_contiguous, "SciPy would change a copy"
    return _flat(matrices).swapaxes(1, 2)


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(-1, *matrices.shape[-2:])


def serves(upper: Tensor, products: float, *others: Tensor) -> bool:
    """Say whether LAPACK should stand in for torch, in so many multiplications with each of some matrices."""
    is_plain = upper.device.type == "cpu" and upper.is_contiguous() and upper.shape[-1] <= MOST_ROWS
    has_graph = torch.is_grad_enabled() and any(x.requires_grad for x in (upper, *others))
    return products >= FEWEST_PRODUCTS and is_plain and not has_graph


def on_tensors(routine: Callable[..., None], upper: Tensor, *others: Tensor) -> Tensor:
    """Run one of the routines that work in place on tensors, and return the last of those."""
    with blas.working(blas.threads_for(upper.shape[-1])):
        routine(*(x.detach().numpy() for x in (upper, *others)))
    return (upper, *others)[-1]


def factorise_(upper: np.ndarray, clean: bool = False) -> None:
    """Turn symmetric matrices into Lᵀ, with zeros below if ``clean``. Those not positive definite become NaN."""
    assert upper.shape[-1] <= MOST_ROWS, "OpenBLAS may crash"
    potrf = _routine("potrf", upper.dtype)
    for matrix in _by_columns(upper):
        if potrf(matrix, lower=1, clean=clean, overwrite_a=1)[1]:
            matrix.fill(np.nan)


def solve(upper: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Give (L Lᵀ)⁻¹ V from Lᵀ."""
    potrs = _routine("potrs", upper.dtype)
    solved = [potrs(matrix, own, lower=1)[0] for matrix, own in zip(_by_columns(upper), _flat(columns), strict=True)]
    return np.array(solved).reshape(columns.shape)


def solve_with_trend(upper: np.ndarray, columns: np.ndarray, basis: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Give log det Σ + log det FᵀΣ⁻¹F, Q times some columns, and V, where Q = Σ⁻¹ − V Vᵀ, from Lᵀ and any basis F."""
    logdet = np.log(np.square(upper.diagonal(0, -2, -1))).sum(-1)
    solved = solve(upper, columns if basis is None else np.concatenate([columns, basis], -1))
    solves, directions = solved[..., : columns.shape[-1]], solved[..., columns.shape[-1] :]
    if basis is None:
        return logdet, solves, directions
    root = inverse_factors(basis.swapaxes(-1, -2) @ directions)
    directions = directions @ root.swapaxes(-1, -2)
    solves = solves - directions @ (directions.swapaxes(-1, -2) @ columns)
    return logdet - 2 * np.log(root.diagonal(0, -2, -1)).sum(-1), solves, directions


def invert_(upper: np.ndarray) -> None:
    """Turn Lᵀ into (L Lᵀ)⁻¹."""
    potri = _routine("potri", upper.dtype)
    for matrix in _by_columns(upper):
        potri(matrix, lower=1, overwrite_c=1)


def whiten_(upper: np.ndarray, rows: np.ndarray) -> None:
    """Turn each row v into L⁻¹ v, from Lᵀ."""
    trsm = _routine("trsm", upper.dtype)
    for matrix, own in zip(_by_columns(upper), _by_columns(rows), strict=True):
        trsm(1.0, matrix, own, lower=1, overwrite_b=1)


def invert_factor_(upper: np.ndarray) -> None:
    """Turn Lᵀ into L⁻ᵀ."""
    trtri = _routine("trtri", upper.dtype)
    for matrix in _by_columns(upper):
        trtri(matrix, lower=1, overwrite_c=1)


def square_(upper: np.ndarray) -> None:
    """Turn upper triangular matrices T into the whole of T Tᵀ."""
    lauum = _routine("lauum", upper.dtype)
    for matrix in _by_columns(upper):
        lauum(matrix, lower=1, overwrite_c=1)
    mirror_(upper)


def subtract_squares_(upper: np.ndarray, columns: np.ndarray) -> None:
    """Take V Vᵀ off symmetric matrices."""
    syrk = _routine("syrk", upper.dtype)
    for matrix, own in zip(_by_columns(upper), _flat(columns), strict=True):
        syrk(-1.0, own, 1.0, matrix, lower=1, overwrite_c=1)


def inverse_factors(matrices: np.ndarray) -> np.ndarray:
    """Give L⁻¹ of whole symmetric matrices, which may be overwritten. Some are NaN if any is not positive definite."""
    if matrices.shape[-1] == 1:
        return 1 / np.sqrt(matrices)
    if matrices.shape[-1] < LOOPED // 4:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    potrf, trtri = _routine("potrf", matrices.dtype), _routine("trtri", matrices.dtype)
    roots = np.ascontiguousarray(matrices)
    for matrix in _by_columns(roots):
        _, failed = potrf(matrix, lower=False, clean=True, overwrite_a=True)
        if not failed:
            _, failed = trtri(matrix, lower=False, overwrite_c=True)
        if failed:
            matrix.fill(np.nan)
    return roots


def squared(roots: np.ndarray) -> np.ndarray:
    """Give Tᵀ T for lower triangular matrices T, which may be overwritten."""
    if roots.shape[-1] <= 2 * LOOPED:
        return roots.swapaxes(-1, -2) @ roots
    lauum = _routine("lauum", roots.dtype)
    for matrix in _by_columns(roots):
        lauum(matrix, lower=False, overwrite_c=True)
    mirror_(roots.swapaxes(-1, -2))
    return roots


def mirror_(upper: np.ndarray) -> None:
    """Copy the upper triangle to the lower one, by tiles that stay in the cache."""
    for rows in slices(0, upper.shape[-1], MIRRORED):
        corner = upper[..., rows, rows]
        np.copyto(corner, corner.swapaxes(-1, -2), where=_BELOW[: corner.shape[-1], : corner.shape[-1]])
        for columns in slices(0, rows.start, MIRRORED):
            upper[..., rows, columns] = upper[..., columns, rows].swapaxes(-1, -2)


def symmetrised_(matrices: np.ndarray) -> np.ndarray:
    """Replace each matrix by its mean with its transpose, by tiles, so that no whole copy is made."""
    for rows in slices(0, matrices.shape[-1], MIRRORED):
        for columns in slices(0, rows.stop, MIRRORED):
            below, above = matrices[..., rows, columns], matrices[..., columns, rows].swapaxes(-1, -2)
            below[...] = above[...] = (below + above) / 2
    return matrices


def times(upper: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply some columns by symmetric matrices."""
    symv = _routine("symv", upper.dtype)
    pairs = zip(_by_columns(upper), _flat(columns), strict=True)
    products = [[symv(1.0, matrix, column, lower=1) for column in own.T] for matrix, own in pairs]
    return np.array(products).swapaxes(1, 2).reshape(columns.shape)


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give ``left @ right`` by the way that suits their size."""
    if left.shape[-1] == 1:
        return left * right
    if left.shape[-1] <= LOOPED:
        return left @ right
    out = np.empty((*left.shape[:-1], right.shape[-1]), right.dtype)
    add_products_(out, left, right, kept=0.0)
    return out


def add_products_(out: np.ndarray, left: np.ndarray, right: np.ndarray, kept: float = 1.0) -> None:
    """Add ``left @ right`` to ``kept`` times ``out``. Unlike NumPy's product, it runs on the threads of the others."""
    gemm = _routine("gemm", out.dtype)
    for own, a, b in zip(_by_columns(out), _flat(left), _flat(right), strict=True):
        gemm(1.0, b.T, a.T, kept, own, overwrite_c=1)
