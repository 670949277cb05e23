"""The warning that rounding has spoilt results."""

from __future__ import annotations

import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

# The estimated error of a standardised residual above which results come with a warning.
WORST_ERROR = 1e-2


def warn_if_inaccurate(amplification: Tensor, factor: float = 1.0) -> None:
    """
    Args:
        amplification, factor: Their product is, for each batch member, the error expected of a
            standardised residual, in units of the machine epsilon.
    """
    dtype, worst = amplification.dtype, amplification.max() if amplification.ndim else amplification
    if torch.finfo(dtype).eps * factor * worst.item() > WORST_ERROR:
        mend = "raise the noise" if dtype == torch.float64 else "use float64, or raise the noise"
        warnings.warn(
            f"the covariance is too ill-conditioned for {dtype}: predictions may be off by {WORST_ERROR:.0%} "
            f"of a standard deviation or more; {mend}",
            NumericalWarning,
            stacklevel=2,
        )
