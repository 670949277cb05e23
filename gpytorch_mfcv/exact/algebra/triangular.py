"""Cholesky factors, inverses built from them by matrix products, and the products that torch lacks for batches.

LAPACK's own inverse (``torch.cholesky_inverse``) runs at under half the rate of ``torch.mm``. The
routines here work in place, panel by panel, since a fresh n × n tensor costs as much in page faults
as a good part of the arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..._support.host import holds
from ..._support.memory import gpu_panel
from ..._support.precision import stop_if_coarse

LOG_2PI = math.log(2 * math.pi)
# Up to this size, the number of operations matters more than the number of flops.
SMALL = 128
# Up to torch 2.9, CUDA clears a factor's other triangle with 32-bit indices, which are safe up to this many rows.
MOST_IN_ONE_CALL = 2**15
ADVICE = (
    "Duplicate or very close inputs with little noise do this. Use float64, raise the lower bound "
    "on the noise, merge duplicate rows, or raise gpytorch.settings.cholesky_jitter."
)


def cholesky(matrix: Tensor, name: str, relative: bool = False) -> Tensor:
    """Compute the lower factor under GPyTorch's rules: add jitter with a warning, and then raise ``NotPSDError``.

    Args:
        name: What to call the matrix in an error.
        relative: Add jitter in proportion to the diagonal, for a matrix that is not in the units
            of the covariance.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if holds(logdet_from(factor.detach()).masked_fill(failed > 0, math.nan).sum(), math.isfinite):
        return factor
    if not matrix.isfinite().all():
        raise NanError(
            f"{name} has NaN or infinite entries: check the inputs and the hyperparameters "
            "(a lower learning rate may help)"
        )
    stop_if_coarse(matrix.dtype)
    try:
        if not relative:
            return psd_safe_cholesky(matrix)
        scale = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt().unsqueeze(-1)
        scale = torch.where(scale > 0, scale, 1.0)
        return scale * psd_safe_cholesky(matrix / scale / scale.mT)
    except NotPSDError as error:
        raise NotPSDError(f"{name} is singular in {matrix.dtype}. {error} {ADVICE}") from None


def solve_lower(factor: Tensor, rhs: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, rhs, upper=False)


def solve_both(factor: Tensor, rhs: Tensor) -> Tensor:
    """Compute (L Lᵀ)⁻¹ rhs. Unlike ``torch.cholesky_solve``, this does not copy L."""
    return torch.linalg.solve_triangular(factor.mT, solve_lower(factor, rhs), upper=True)


def invert_lower(factor: Tensor) -> Tensor:
    return solve_lower(factor, identity_like(factor))


def orthonormal(basis: Tensor) -> tuple[Tensor, Tensor]:
    """Give ``basis @ T``, which is orthonormal, and the triangular T, for a batch of bases.

    A basis may be nearly collinear, so the R of a QR factorisation does the work, and a Cholesky factor mends it.
    CUDA would form each Q in a loop.
    """
    rough = invert_lower(torch.linalg.qr(basis.detach(), "r").R.mT).mT
    nearly = basis @ rough
    fine = torch.linalg.cholesky_ex(nearly.mT @ nearly).L
    return solve_lower(fine, nearly.mT).mT, solve_lower(fine, rough.mT).mT


def logdet_from(factor: Tensor) -> Tensor:
    """Compute log det L Lᵀ from L."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def whitened_likelihood(white: Tensor, logdet: Tensor, p: int) -> Tensor:
    """Compute the log likelihood of each column or, with a trend, the restricted one, ``(..., columns)``.

    Args:
        white: R times the columns and then the p columns of an orthonormal trend, where RᵀR = Σ⁻¹.
        logdet: log det Σ.
    """
    n, count = white.shape[-2], white.shape[-1] - p
    white = white.double()
    quadratic = white[..., :count].square().sum(-2)
    if p:
        moments = white[..., count:].mT @ white
        factor = cholesky(moments[..., count:], "the information on the trend", relative=True)
        quadratic = quadratic - solve_lower(factor, moments[..., :count]).square().sum(-2)
        logdet = logdet + logdet_from(factor)
    return -0.5 * (quadratic + logdet.unsqueeze(-1) + (n - p) * LOG_2PI)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def slices(start: int, stop: int, step: int) -> Iterator[slice]:
    """Cut a range into parts of one length, and a last one that may be shorter."""
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def panels(n: int, device: torch.device) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each panel. Wider ones multiply faster, but spend more on a triangle's zeros.

    On AMD processors, MKL multiplies a sixth faster at multiples of 192 than at powers of two.
    """
    width = 384 if n > 6144 else 192 if n > 768 else 128
    width = width if device.type == "cpu" else gpu_panel(n)
    return ((start, min(start + width, n)) for start in range(0, n, width))


def cholesky_upper_(upper: Tensor) -> Tensor:
    """Overwrite the upper triangles of symmetric matrices with Lᵀ, and zero the rest. Returns which ones failed."""
    shape = upper.shape[:-2]
    n = upper.shape[-1]
    if n <= (MOST_IN_ONE_CALL if upper.is_cuda else 4 * SMALL):
        # LAPACK works by columns, so the transpose is factorised where it lies.
        lower = upper.mT
        failed = torch.empty(shape, dtype=torch.int32, device=upper.device)
        return torch.linalg.cholesky_ex(lower, out=(lower, failed))[1].bool()
    # These panels clear the other triangle themselves. On a CPU, torch would spend a third as long again on that.
    upper = upper.view(-1, n, n)
    failures = []
    for start, stop in panels(n, upper.device):
        band = upper[:, start:stop]
        band[..., start:].baddbmm_(upper[:, :start, start:stop].mT, upper[:, :start, start:], alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(band[..., start:stop].mT)
        band[..., :start] = 0
        band[..., start:stop] = corner.mT
        band[..., stop:] = torch.linalg.solve_triangular(corner.mT, band[..., stop:].mT, upper=True, left=False).mT
        failures.append(failed)
    return torch.stack(failures).any(0).view(shape)


def invert_upper_(upper: Tensor) -> Tensor:
    """Overwrite upper triangular matrices with their inverses, in n³/3 flops."""
    shape = upper.shape
    n = upper.shape[-1]
    if n <= SMALL:
        return invert_lower(upper.mT).mT
    upper = upper.reshape(-1, n, n)
    for start, stop in panels(n, upper.device):
        corner = upper[:, start:stop, start:stop]
        corner.copy_(invert_lower(corner.mT).mT)
        above = upper[:, :start, start:stop]
        right = upper[:, start:stop, stop:]
        if start:
            above.copy_(above @ -corner)
        if start and stop < n:
            upper[:, :start, stop:].baddbmm_(above, right)
        if stop < n:
            right.copy_(corner @ right)
    return upper.view(shape)


def square_upper_(upper: Tensor) -> Tensor:
    """Overwrite upper triangular matrices T with T Tᵀ, in n³/3 flops."""
    if upper.shape[-1] <= SMALL:
        return upper @ upper.mT
    for start, stop in panels(upper.shape[-1], upper.device):
        mirror_(upper, upper[..., start:stop, start:] @ upper[..., :stop, start:].mT)
    return upper


def mirror_(symmetric: Tensor, panel: Tensor) -> None:
    """Write a panel of rows, which runs up to the diagonal, and its transpose."""
    stop = panel.shape[-1]
    start = stop - panel.shape[-2]
    symmetric[..., start:stop, :stop] = panel
    for left, right in panels(start, panel.device):  # Tiles stay in the cache.
        symmetric[..., left:right, start:stop] = panel[..., left:right].mT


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
