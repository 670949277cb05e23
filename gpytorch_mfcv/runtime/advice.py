"""What we tell the user: findings, and warnings that point at the user's own line."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import gpytorch
import torch

INNER = tuple(str(Path(file).parent) + os.sep for file in (Path(__file__).parent, gpytorch.__file__, torch.__file__))


class Finding(NamedTuple):
    """Something that is wrong: the flag that a program tests for, what was found, and what to do."""

    flag: str
    found: str
    remedy: str

    def sentences(self) -> str:
        return f"{self.found} {self.remedy}".strip()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. Python shows a warning once for each line, so one of ours would show only once."""
    frame = sys._getframe(1)
    level = 2
    while frame.f_back is not None and frame.f_code.co_filename.startswith(INNER):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
