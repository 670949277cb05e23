"""χ² tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor


class ChiSquare(NamedTuple):
    """A p-value near 0 says that the errors are larger than the model expects; near 1, smaller."""

    statistic: Tensor
    dof: Tensor
    p_value: Tensor


def chi_square(statistic: Tensor, dof: Any) -> ChiSquare:
    dof = torch.tensor(dof, device=statistic.device)
    upper_tail = torch.special.gammaincc(dof.clamp_min(1).double() / 2, statistic.detach().double().clamp_min(0) / 2)
    return ChiSquare(statistic, dof, upper_tail)
