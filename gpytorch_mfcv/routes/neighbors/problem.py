"""Observations and a trend, made ready for kriging from neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from linear_operator import operators as ops
from torch import Tensor

from ...covariance import stock
from ...covariance.lengthscales import roughness
from ...covariance.size import check_operator_size
from ...covariance.terms import common_dtype, expanded, split_diagonal, terms_of
from ...covariance.tiles import Tiled
from ...indexing.cells import Cells
from ...models.observations import Observations
from ...models.trend import Trend
from ...structures.system import columns_of
from .local_kriging import krige


class LocalProblem:
    """
    Attributes:
        target: ``(*batch, cells)``.
        rhs: The targets less their mean and less ``basis @ offset``, ``(..., cells, columns)``.
        basis: Orthonormal and in float64, ``(..., cells, p)``, or ``None``.
    """

    def __init__(self, data: Observations, trend: Any, inputs: tuple[Tensor, ...]) -> None:
        if data.cells.tasks:
            raise TypeError(
                "neighbors= does not take a multitask model: cross-validate a model for each output, or give each "
                "(row, task) a row of its own with a task column, as in IndexKernel or BoTorch's MultiTaskGP"
            )
        self.cells, terms = data.cells, local_terms(data.covariance, data.deviation)
        deviation = data.deviation.to(common_dtype(terms))
        self.trend = None if trend is None else Trend(trend, inputs, data.cells, deviation.double())
        self.columns = columns_of(data, self.trend)
        self.target = expanded(data.target.to(deviation.dtype), self.columns.batch, 1).clone()
        self.rhs, self.basis = self.columns.gather(deviation), None
        if self.trend is not None:
            self.basis = self.trend.basis.expand(*self.columns.shared, -1, -1)
            self.offset = self.basis.detach().mT @ self.rhs.detach().double()
            self.rhs = (self.rhs - self.basis @ self.offset).to(deviation.dtype)
        self.matrix = tiled(terms, self.cells, self.rhs[..., 0])
        self.roughness = roughness(data.covariance, self.rhs, True) if self.rhs.dtype == torch.float32 else None

    def krige(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """Residuals and variances, ``(*batch, queries)``."""
        residuals, variance = krige(self.matrix, self.rhs, self.basis, index, self.roughness)
        return self.columns.restore(residuals), self.columns.repeat(variance)


def local_terms(covariance: ops.LinearOperator, like: Tensor) -> list[ops.LinearOperator]:
    """Kernels stay unevaluated, except those of low rank, whose features are cheaper to compute once."""

    def keep(lazy: Any) -> bool:
        kernel = lazy.kernel
        while stock.stock_type(kernel) is kernels.ScaleKernel:
            kernel = kernel.base_kernel
        whole = any(isinstance(module, kernels.InducingPointKernel) for module in kernel.modules())
        whole = whole or stock.stock_type(kernel) in (kernels.RFFKernel, kernels.LinearKernel)
        if not whole and stock.is_square(lazy) and lazy.shape[-1] == lazy.x1.shape[-2]:
            return True
        if type(lazy.kernel) is not kernels.AdditiveKernel:  # whose parts are asked about in turn
            check_operator_size(lazy, like)
        return False

    return terms_of(covariance, keep)


def tiled(terms: list[ops.LinearOperator], cells: Cells, like: Tensor) -> Tiled:
    """On the observed cells, with the shape and the type of ``like``."""
    noise, others = split_diagonal(terms)
    noise = torch.zeros_like(like) if noise is None else cells.select(noise).to(like.dtype).expand_as(like)
    matrix = Tiled.of(others, noise, cells)
    return matrix if torch.is_grad_enabled() else matrix.detach()
