"""Products and sums that torch lacks for batches."""

from __future__ import annotations

from torch import Tensor


def kron(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of each pair of matrices in a batch."""
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
