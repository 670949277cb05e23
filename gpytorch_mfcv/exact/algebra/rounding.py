"""The warning that rounding has spoilt results."""

from __future__ import annotations

import math

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._support.host import report
from ..._support.precision import stop_if_coarse
from ..._support.problems import warn

# Results come with a warning if the estimated error of a standardised residual exceeds this.
WORST_ERROR = 1e-2
# In float64 that error is not estimated unless some variance exceeds its conditional one by this factor.
HARMLESS_INFLATION = 1e5


def amplification(diagonal: Tensor, pivots: Tensor, solves: Tensor, roughness: Tensor | None = None) -> Tensor:
    """Estimate the rounding error of a standardised residual, in machine epsilons.

    An error δΣ moves it by about δΣ α over the least conditional deviation.

    A model that fits has ‖α‖² near the trace of Σ⁻¹, which also governs the error of the variances. One that
    fits badly has a far larger α. The constant is set so that the largest error is at most four times the estimate.

    Args:
        diagonal, pivots: The diagonal of Σ and the squared diagonal of its factor, ``(..., n)``.
        solves: α = Σ⁻¹r, ``(..., n, columns)``.
        roughness: If the kernel was evaluated in float32, its further error between close inputs, in epsilons.
    """
    with torch.no_grad():
        inflation = diagonal / pivots
        load = solves.square() * diagonal.unsqueeze(-1)
        worst = inflation.amax(-1)
        error = (worst * (6 * load.sum(-2).amax(-1) + inflation.sum(-1))).sqrt()
        if roughness is not None:
            error = (error + roughness * (worst * (load.amax((-2, -1)) + worst)).sqrt()).float()
        return error


def check_solves(diagonal: Tensor, pivots: Tensor, solves: Tensor, roughness: Tensor | None) -> None:
    """Warn if rounding has spoilt a dense solve. In float64 a cheap test comes first, to keep small steps fast."""

    def estimate(inflation: float = math.inf) -> None:
        if inflation > HARMLESS_INFLATION:
            warn_if_inaccurate(amplification(diagonal, pivots, solves, roughness))

    if roughness is None:
        report((diagonal / pivots).max(), estimate)
    else:
        estimate()


def check_features(features: Tensor, targets: Tensor, misfit: Tensor, single: bool) -> None:
    """Warn if rounding has spoilt a low-rank solve, whose arguments are in units of the noise."""
    with torch.no_grad():
        norms = [torch.linalg.vector_norm(x, dim=-2).amax(-1) for x in (targets, misfit)]
        error = 8 * norms[0] + 8 * torch.linalg.matrix_norm(features) * norms[1] / features.shape[-2]
        warn_if_inaccurate(error.float() if single else error)


def warn_if_inaccurate(errors: Tensor) -> None:
    """Warn if any of these errors is too large to ignore.

    Args:
        errors: The expected errors of standardised residuals, in units of the epsilon of their type.
    """
    dtype = errors.dtype

    def check(worst: float) -> None:
        if torch.finfo(dtype).eps * worst > WORST_ERROR:
            stop_if_coarse(dtype)
            remedy = "raise the noise" if dtype == torch.float64 else "use float64, or raise the noise"
            warn(
                f"the covariance is too ill-conditioned for {dtype}: predictions may be off by {WORST_ERROR:.0%} "
                f"of a standard deviation or more; {remedy}",
                NumericalWarning,
            )

    report(errors.max() if errors.ndim else errors, check)
