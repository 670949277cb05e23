"""The suites by name. Each is imported only in its own process, since importing BoTorch changes GPyTorch."""

import importlib
import warnings
from argparse import Namespace

import torch

SUITES = [
    "dense",
    "blend",
    "unequal",
    "limit",
    "forecasts",
    "validation",
    "structured",
    "neighbors",
    "assessment",
    "satellite",
    "peers",
    "fitting",
    "optima",
    "tables",
    "calibration",
    "honesty",
    "many_rows",
    "variational",
    "elbo",
    "refit",
    "optimism",
    "accuracy",
    "verdicts",
    "advice",
    "rivals",
    "matching",
    "swap",
]


def run_suite(name: str, options: Namespace) -> None:
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", "whatever the trend explains")
    importlib.import_module(f".{name}", __package__).run(options)
