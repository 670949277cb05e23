"""An earlier release, imported from the repository's history beside the present code, as a peer."""

import atexit
import importlib.util
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

COMMIT = "007dc4a"
NAME = "version 0.4.0"


@cache
def release() -> ModuleType | None:
    """``None`` outside a clone that has the history."""
    command = ["git", "archive", COMMIT, "gpytorch_mfcv"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        print(f"The rows against {NAME} are skipped: they need the repository's history.\n")
        return None
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    spec = importlib.util.spec_from_file_location("released", folder / "gpytorch_mfcv" / "__init__.py")
    module = sys.modules["released"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
