"""The limit of memory, reported before it does harm."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import torch
from torch import Tensor

# These count the matrices held at the peak, as measured for a scaled Matérn kernel. The first two hold when it is
# evaluated whole.
WHOLE_WITH_GRADIENTS, WHOLE_WITHOUT = 7, 4
# This holds when it is evaluated in tiles, with or without gradients (see tiled_matrices).
TILED = 1.3
# These count the copies of each fold's block, beside either.
BLOCKS_WITH_GRADIENTS, BLOCKS_WITHOUT = 5, 3
# A GPU holds this many of its panels beside the matrix.
GPU_PANELS_HELD = 6.6
# This many copies of the folds' indices are held while they are checked and sorted.
INDEX_COPIES = 6
# No device is asked about fewer bytes than this: the question costs more than a small step.
SMALL = 2**26
DEVICE_FAILURES = ("out of memory", "DefaultCPUAllocator", "ALLOC_FAILED", "CUDA error")


@cache
def _host_memory() -> float:
    return min([psutil.virtual_memory().total, *_group_limits(Path("/"))])


def _group_limits(root: Path) -> list[int]:
    """List the memory limits of the process's control groups on Linux, and of all above them. psutil omits these."""
    lines = ["0::/", "0:memory:/"]  # A container sees its own group at the top.
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    limits = []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):  # The limit is "max", or there is no such group.
                limits.append(int((root / "sys/fs/cgroup" / mount / folder / file).read_text()))
    return limits


def device_memory(device: torch.device) -> float:
    """Give the bytes that we may use. On a GPU, those are the free ones and those that our allocator holds unused."""
    if device.type != "cuda":
        return _host_memory()
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


@contextmanager
def tolerating(*errors: type[Exception]) -> Iterator[None]:
    """Suppress some errors, but never that a device has run out of memory or failed.

    Torch raises those as a ``RuntimeError``, just as it does for a singular matrix.
    """
    try:
        yield
    except errors as error:
        if any(words in str(error) for words in DEVICE_FAILURES):
            raise


def whole_matrices() -> float:
    return WHOLE_WITH_GRADIENTS if torch.is_grad_enabled() else WHOLE_WITHOUT


def gpu_panel(n: int) -> int:
    """Give the width of a GPU's panels. With k of them, about 1 / k of the flops is spent on a triangle's zeros.

    So there are eight, unless they would be so narrow that launching takes longer than multiplying.
    """
    return min(max(512, 256 * math.ceil(n / (8 * 256))), 2048)


def tiled_matrices(n: int, device: torch.device) -> float:
    """Count the matrices that tiles need. A CPU's panels add little to a matrix that matters, but a GPU's do."""
    return TILED if device.type == "cpu" else max(TILED, 1 + GPU_PANELS_HELD * min(1, gpu_panel(n) / n))


def fits(like: Tensor, elements: float, matrices: float | None = None) -> bool:
    """Say whether some matrices of this many elements fit. By default they are as many as a whole kernel needs."""
    needed = (matrices or whole_matrices()) * elements * like.element_size()
    return needed < SMALL or needed <= device_memory(like.device)


def require(like: Tensor, elements: float, what: str, advice: str, matrices: float | None = None) -> None:
    if not fits(like, elements, matrices):
        needed = (matrices or whole_matrices()) * elements * like.element_size()
        unit = "GiB free" if like.is_cuda else "GiB"
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory in {like.dtype}, but {like.device} has "
            f"{device_memory(like.device) / 2**30:,.1f} {unit}: {advice}"
        )


def require_indices(count: float, what: str, advice: str, bytes_each: int = INDEX_COPIES * 8) -> None:
    """Refuse row numbers, of folds or neighbours, that would not fit in the host's memory."""
    needed = bytes_each * count
    if needed > SMALL and needed > _host_memory():
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory for its indices alone, but the machine has "
            f"{_host_memory() / 2**30:,.1f} GiB: {advice}"
        )


def require_blocks(rhs: Tensor, elements: int, beside: float = 0) -> None:
    """Refuse blocks that would not fit. ``beside`` counts elements that are held already, which a GPU knows itself."""
    advice = "use fewer folds, or smaller ones (a fold's size counts every row that it does not train on)"
    elements *= BLOCKS_WITH_GRADIENTS if torch.is_grad_enabled() else BLOCKS_WITHOUT
    total = rhs.shape[:-2].numel() * (elements + (0 if rhs.is_cuda else beside))
    require(rhs, total, "holding a block for every fold", advice, 1)


def working_size(device: torch.device) -> int:
    """Give the elements to work on at a time: on a CPU, what stays in the cache; on a GPU, what hides a launch."""
    return 2**18 if device.type == "cpu" else 2**24


def chunk_length(like: Tensor, elements: int, tiles: float, copies: float) -> int:
    """Choose how many items to work on at a time: ``tiles`` times the working size, or fewer if memory is short.

    Args:
        elements: The size of one item's largest tensor.
        copies: How many such tensors the work holds at its peak.
    """
    length = max(1, int(tiles * working_size(like.device)) // elements)
    while length > 1 and not fits(like, length * elements, copies):
        length //= 2
    return length
