"""The suites by name."""

import warnings
from argparse import Namespace

import torch

from . import accuracy, dense, matching, structured, validation

SUITES = {module.__name__.split(".")[-1]: module for module in (dense, validation, structured, accuracy, matching)}


def run_suite(name: str, options: Namespace) -> None:
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", "whatever the trend explains")
    SUITES[name].run(options)
