"""Module paths that earlier releases pickled, and that no longer exist. No living module may take one."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from types import ModuleType

from ..routes.exact.universal_kriging import Coefficients

MOVED_SINCE_FORMAT_2 = {"routes.kriging": {"Coefficients": Coefficients}}


def register(modules: Mapping[str, Mapping[str, type]]) -> None:
    """Let ``pickle`` find some classes under paths inside the package."""
    for path, names in modules.items():
        module = sys.modules[f"gpytorch_mfcv.{path}"] = ModuleType(f"gpytorch_mfcv.{path}", __doc__)
        vars(module).update(names)
