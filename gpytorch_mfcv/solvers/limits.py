"""The limits of memory and of floating-point accuracy, reported before they do harm."""

from __future__ import annotations

import os
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

# Matrices held at the peak, kernel included, as measured for a scaled Matérn kernel.
MATRICES_WITH_GRADIENTS = 7
MATRICES_WITHOUT = 4
# No device is asked about fewer bytes than this: the question costs more than a small step.
SMALL = 2**26
# The estimated error of a standardised residual above which results come with a warning.
WORST_ERROR = 1e-2


@cache
def _host_memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(container_limit).read_text()))
    return min(limits)


def device_memory(device: torch.device) -> float:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else _host_memory()


def bytes_needed(like: Tensor, elements: int) -> int:
    """The peak memory of work on matrices with so many elements in all."""
    matrices = MATRICES_WITH_GRADIENTS if torch.is_grad_enabled() else MATRICES_WITHOUT
    return matrices * elements * like.element_size()


def fits(like: Tensor, elements: int) -> bool:
    needed = bytes_needed(like, elements)
    return needed < SMALL or needed <= device_memory(like.device)


def require(like: Tensor, elements: int, what: str, advice: str) -> None:
    if not fits(like, elements):
        raise MemoryError(
            f"{what} needs about {bytes_needed(like, elements) / 2**30:,.1f} GiB of memory in {like.dtype}, "
            f"but {like.device} has {device_memory(like.device) / 2**30:,.1f} GiB: {advice}"
        )


def require_blocks(rhs: Tensor, elements: int) -> None:
    advice = "use fewer folds, or smaller ones (a fold's size counts every row that it does not train on)"
    require(rhs, rhs.shape[:-2].numel() * elements // 2, "holding a block for every fold", advice)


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
