"""The limit of memory, reported before it does harm."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

# Matrices held at the peak, kernel included, as measured for a scaled Matérn kernel.
MATRICES_WITH_GRADIENTS = 7
MATRICES_WITHOUT = 4
# No device is asked about fewer bytes than this: the question costs more than a small step.
SMALL = 2**26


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
