"""χ² tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor


class ChiSquare(NamedTuple):
    """A χ² test of whether residuals are as large as the model predicts.

    Attributes:
        statistic: The sum of the squared residuals, once they are made independent and of variance 1.
        dof: Its degrees of freedom, and so its expected value.
        p_value: Near 0, the errors are larger than the model expects; near 1, smaller.
    """

    statistic: Tensor
    dof: Tensor
    p_value: Tensor


def chi_square(statistic: Tensor, dof: Any) -> ChiSquare:
    dof = torch.tensor(dof, device=statistic.device)
    upper_tail = torch.special.gammaincc(dof.clamp_min(1).double() / 2, statistic.detach().double().clamp_min(0) / 2)
    return ChiSquare(statistic, dof, upper_tail)
