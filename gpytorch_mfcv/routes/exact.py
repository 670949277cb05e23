"""The exact route, by whichever method suits the folds."""

from __future__ import annotations

from torch import Tensor

from ..indexing.fold_rows import FoldRows
from ..structures.system import System
from .closed_form import ClosedForm
from .precision import FromPrecision

METHODS: dict[str, type[ClosedForm]] = {route.method: route for route in (FromPrecision,)}


def exact(system: System, folds: FoldRows, noise: dict[str, Tensor] | None = None) -> ClosedForm:
    return FromPrecision(system, folds, noise)
