"""These tests run on a simulated device or, with DEVICE=cuda in the environment, on a real GPU."""

import importlib
import os

import pytest
import torch


@pytest.fixture(scope="session")
def simulation():
    if os.environ.get("DEVICE"):
        pytest.skip("operations are counted on the simulated device alone")
    try:
        return importlib.import_module(".simulated_device", __package__)
    except (ImportError, AttributeError, RuntimeError, TypeError) as error:
        pytest.skip(f"torch {torch.__version__} lacks the interfaces that the simulated device needs: {error}")


@pytest.fixture(scope="session")
def target(request):
    """The device under test."""
    name = os.environ.get("DEVICE")
    return torch.device(name) if name else request.getfixturevalue("simulation").DEVICE
