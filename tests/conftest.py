import gc
import os
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

import pytest
import torch
from packaging.version import Version

from gpytorch_mfcv.approximate.neighbors import compiled
from gpytorch_mfcv.exact import dense
from gpytorch_mfcv.fitting import roughness
from gpytorch_mfcv.models.kernels.tiles import Tiled

os.environ["MPLBACKEND"] = "Agg"
with suppress(ImportError):  # The tests in device/ must run with pytest alone.
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
    settings.load_profile("seeded")

torch.set_num_threads(1)  # the problems are small, and waking threads would take most of the time
collect_ignore = ["device"]  # it patches torch, so "make test-device" runs it in a process of its own
with suppress(PackageNotFoundError):
    if Version(version("botorch")) < Version("0.18"):  # as on Python 3.10. These files name its newer models.
        collect_ignore += ["models/test_botorch.py", "models/test_botorch_walk.py"]
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def compile_always(monkeypatch):
    """From when it is called, even the smallest job goes to the compiled loops."""

    def switch():
        monkeypatch.setattr(compiled, "FEWEST_QUERIES", 0)
        monkeypatch.setattr(compiled, "TORCH_SECONDS", 1.0)

    return switch


@pytest.fixture
def by_torch(monkeypatch):
    """From when it is called, a CPU takes the paths that a GPU does: nothing goes without a graph."""

    def switch():
        monkeypatch.setattr(Tiled, "product_sum", None)
        monkeypatch.setattr(dense, "is_on_host", lambda values: False)

    return switch


@pytest.fixture
def _smooth_default(monkeypatch):
    """The default kernel of an estimator gets no rough part, for tests that need to know its form."""
    monkeypatch.setattr(roughness, "ROWS_PER_LENGTHSCALE", float("inf"))


@pytest.fixture(params=DEVICES)
def device(request):
    """Runs a test on the CPU and, where there is one, on CUDA."""
    with torch.device(request.param):
        yield torch.device(request.param)


def pytest_collection_finish():
    """Every full collection of garbage would otherwise walk all of torch's objects, and the tests' own."""
    gc.freeze()


def pytest_collection_modifyitems(items):
    """Advice that most tests would trip, and that tests of its own check with pytest.warns."""
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore:the criterion 'joint' is unbounded"), append=False)
        item.add_marker(pytest.mark.filterwarnings("ignore:whatever the trend explains"), append=False)
        item.add_marker(pytest.mark.filterwarnings("ignore:the .* neighbours leave information unused"), append=False)
