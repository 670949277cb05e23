"""Assessing and predicting from neighbours, the summary's checks, and what a process pays before its first answer."""

import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from scipy.spatial import KDTree

import gpytorch_mfcv
from gpytorch_mfcv import Folds, cross_validate
from gpytorch_mfcv.approximate.neighbors import compiled

from ..measure import Work, header, peak_mebibytes, race, ratio_header, ratio_row, row
from ..models import GP, matern

SUMMARIES = (  # rows, inducing points, folds, rounds
    (50, 0, "10 folds", 201),
    (100, 0, "10 folds", 201),
    (300, 0, "10 folds", 61),
    (300, 0, "leave-one-out", 61),
    (300, 0, "forecasts", 61),
    (2000, 0, "10 folds", 7),
    (10**6, 16, "10 folds", 7),
    (10**6, 16, "leave-one-out", 7),
)
IMPORTS = """
import time
start = time.perf_counter()
import gpytorch
middle = time.perf_counter()
import gpytorch_mfcv
print(time.perf_counter() - middle, middle - start)
"""
FIRST_STEPS = """
import time, torch
from unittest import mock
from benchmarks import models
from gpytorch_mfcv.approximate.neighbors import compiled
torch.set_default_dtype(torch.float64)
work = models.cv_step(models.matern("cpu", 300_000, d=2), 10, criterion="pseudo", neighbors=30)
times = []
with mock.patch.object(compiled, "FEWEST_QUERIES", float("inf")):
    work()  # the search, and a step in torch
for _ in range(2):
    start = time.perf_counter()
    work()
    times.append(time.perf_counter() - start)
print(*times)
"""


def printed_by(code: str, **variables: str) -> list[float]:
    root = Path(__file__).parents[2]
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=root, env=os.environ | variables, capture_output=True, check=True
    )
    return list(map(float, ended.stdout.split()))


def map_of(options: Namespace) -> tuple[GP, torch.Tensor]:
    """A model of the satellite rows or, without them, of a grid of their size; and new inputs."""
    if options.satellite is None:
        print("Without --satellite, a grid stands in.\n")
        grid = torch.cartesian_prod(torch.arange(500.0), torch.arange(300.0))[torch.randperm(150_000)] / 108
        x, new = grid[:105_000], grid[105_000:]
        y = 44.5 + 5 * x.sum(-1).sin()
    else:
        file = np.load(options.satellite)
        x, y, new = (torch.tensor(file[name]).double() for name in ("train_x", "train_y", "test_x"))
    kernel = kernels.ScaleKernel(kernels.MaternKernel(0.5).initialize(lengthscale=0.5)).initialize(outputscale=24.0)
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=0.01)
    return GP(x, y, likelihood, means.ConstantMean().initialize(constant=44.5), kernel).to(options.device), new


def million_rows(device: torch.device) -> Work:
    model = matern(device, 10**6, d=2)
    model.covar_module.base_kernel.lengthscale = 0.05
    return lambda: cross_validate(model, 10, neighbors=30, progress=False).summary()


def against_a_tree(model: GP) -> None:
    x = model.train_inputs[0].cpu().numpy()
    assess = partial(cross_validate, model, Folds.blocks(x, 0.278), neighbors=30, progress=False)
    query, alone, summarised = race(partial(KDTree(x).query, x, 31), assess, lambda: assess().summary())
    against = "a query of SciPy's k-d tree, on one thread"
    ratio_row(f"`cross_validate`, {len(x):,} rows in blocks", against, alone, query, 3.5)
    ratio_row("the same with its summary", against, summarised, query, 9)


def waits(model: GP, new: torch.Tensor) -> None:
    with torch.no_grad():
        (taken,) = race(partial(gpytorch_mfcv.predict, model, new, neighbors=30))
    with tempfile.TemporaryDirectory() as empty:
        first, second = printed_by(FIRST_STEPS, NUMBA_CACHE_DIR=empty)
    print(f"\n`predict` takes {taken:.2f} s for {len(new):,} rows.")
    print(f"On an empty cache, a first step waits {first - second:.1f} s for Numba.")


def summaries(device: torch.device) -> None:
    """Each is the first of its result."""

    def measure(title: str, model: GP, kind: str, rounds: int) -> None:
        n = model.train_targets.shape[-1]
        folds = {"10 folds": 10, "leave-one-out": n}.get(kind) or Folds.forecasts(np.arange(n), n // 30, 15)
        results = [cross_validate(model, folds, progress=False) for _ in range(rounds + 1)]
        (taken,) = race(lambda: results.pop().summary(), budget=0, least=rounds)
        row(title, f"{1000 * taken:.0f} ms")

    print()
    header("A summary of", "Takes")
    for n, inducing, kind, rounds in SUMMARIES:
        measure(f"{n:,} rows, {kind}", matern(device, n, inducing=inducing), kind, rounds)
    measure("8 models of 100 rows", matern(device, 100, 8), "10 folds", 61)


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "the .* neighbours leave information unused")
    compiled.FORWARD.ready_for(float("inf"))
    model, new = map_of(options)
    ratio_header()
    against_a_tree(model)
    peak = peak_mebibytes(million_rows, options.device)
    ratio_row("peak memory of `cross_validate` and summary, n = 1,000,000", "1.5 GiB", peak, 1536, 1, "MiB")
    with tempfile.TemporaryDirectory() as bytecode:  # which an installed package has; the first run writes it
        runs = [printed_by(IMPORTS, PYTHONPYCACHEPREFIX=bytecode, PYTHONDONTWRITEBYTECODE="") for _ in range(6)][1:]
    ratio_row("`import gpytorch_mfcv`", "`import gpytorch`", *map(statistics.median, zip(*runs, strict=True)), 0.2)
    waits(model, new.to(options.device))
    summaries(options.device)
