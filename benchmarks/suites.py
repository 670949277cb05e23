"""The suites by name. Each is imported only in its own process, since importing BoTorch changes GPyTorch."""

import importlib
import pkgutil
import warnings
from argparse import Namespace
from pathlib import Path

import torch

FOLDERS = {folder: pkgutil.iter_modules([str(Path(__file__).parent / folder)]) for folder in ("speed", "studies")}
SUITES = {module.name: folder for folder, modules in FOLDERS.items() for module in modules}


def run_suite(name: str, options: Namespace) -> None:
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", "whatever the trend explains")
    importlib.import_module(f".{SUITES[name]}.{name}", __package__).run(options)
