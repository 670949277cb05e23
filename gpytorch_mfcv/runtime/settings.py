"""Carrying GPyTorch's settings, such as its jitter, to another process."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import gpytorch
import linear_operator
import torch

from .process import SharedChange

# The three kinds of setting keep their values in these attributes.
ATTRIBUTES = ("_state", "_global_value", "_global_float_value", "_global_double_value", "_global_half_value")
_IMPORT = uuid.uuid4()  # With the process's number, this tells the process from any other on any machine.
Values = dict[tuple[type, str], object]


class Settings(NamedTuple):
    """The settings of one process, with torch's default type."""

    process: tuple[uuid.UUID, int]
    dtype: torch.dtype
    values: Values

    @classmethod
    def here(cls) -> Settings:
        classes = [own for module in (gpytorch.settings, linear_operator.settings) for own in vars(module).values()]
        keys = [(own, name) for own in classes if isinstance(own, type) for name in ATTRIBUTES if hasattr(own, name)]
        return cls((_IMPORT, os.getpid()), torch.get_default_dtype(), {key: getattr(*key) for key in keys})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put them in force for a while, unless this is the process that they came from."""
        if self.process == (_IMPORT, os.getpid()):
            yield
            return
        _wanted[:] = [self]
        with _BORROWED:
            yield

    def put(self) -> None:
        torch.set_default_dtype(self.dtype)
        for (owner, name), value in self.values.items():
            if getattr(owner, name) != value:
                setattr(owner, name, value)


@contextmanager
def _borrowed() -> Iterator[None]:
    own = Settings.here()
    _wanted[0].put()
    try:
        yield
    finally:
        own.put()


_wanted: list[Settings] = []
_BORROWED = SharedChange(_borrowed)  # A worker may run several jobs at once.
