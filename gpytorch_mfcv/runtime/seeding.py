"""Random numbers that neither depend on the user's random state nor move it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def private_seed(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seeds the host's generator and, given a GPU, that one too. Both are put back afterwards."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
