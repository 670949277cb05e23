"""Products and sums that torch lacks for batches."""

from __future__ import annotations

import torch
from torch import Tensor


def kron(left: Tensor, right: Tensor) -> Tensor:
    """Take the Kronecker product of each pair of matrices in a batch."""
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def sums_before(terms: Tensor, dim: int) -> Tensor:
    """Return the partial sums, where entry i is the sum of the terms before i. The last entry is the total.

    They are computed by doubling, since CUDA has no deterministic ``cumsum`` of floating-point numbers.
    """
    sums = torch.cat([torch.zeros_like(terms.narrow(dim, 0, 1)), terms], dim).movedim(dim, 0)
    step = 1
    while step < len(sums):
        sums = torch.cat([sums[:step], sums[step:] + sums[:-step]])
        step = 2 * step
    return sums.movedim(0, dim)
