"""When fitting by cross-validation helps: test CRPS on real data, relative to fitting by likelihood."""

import copy
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from linear_operator.utils.errors import NanError, NotPSDError
from matplotlib.cbook import get_sample_data
from sklearn.datasets import load_diabetes
from sklearn.model_selection import TimeSeriesSplit
from statsmodels import datasets

from gpytorch_mfcv import MultiFoldCVLoss, fit, predict
from gpytorch_mfcv.held_out.normal import crps

from .matching import design
from .measure import header, row
from .models import GP, maximise

FITS = ["random folds, from the start", 'task folds, `"pseudo"`', 'task folds, `"log"`', 'task folds, `"crps"`']


class Task(NamedTuple):
    kind: str
    x: np.ndarray
    y: np.ndarray
    train: np.ndarray
    test: np.ndarray
    folds: Any  # that mimic the test


def tasks() -> Iterator[Task]:
    for file, key in (("jacksboro_fault_dem.npz", "elevation"), ("topobathy.npz", "topo")):
        grid = get_sample_data(file)[key]
        for seed in range(8):
            random = np.random.default_rng(seed)
            cells, labels = design(grid.shape, True, random)
            test = random.permutation(np.delete(np.arange(grid.size), cells))[:2000]
            yield Task("maps from clusters", np.indices(grid.shape).reshape(2, -1).T, grid.ravel(), cells, test, labels)

    series = [
        (datasets.co2.load().data["co2"].resample("MS").mean().interpolate().to_numpy(), 12),
        (datasets.elnino.load().data.iloc[:, 1:].to_numpy().ravel(), 12),
        (datasets.sunspots.load().data["SUNACTIVITY"].to_numpy(), 5),
        (datasets.macrodata.load().data["unemp"].to_numpy(), 4),
    ]
    for values, ahead in series:
        for end in np.linspace(150, len(values) - ahead, 4).astype(int):
            rows = np.arange(end - 150, end), np.arange(end, end + ahead)
            yield Task("forecasts", np.arange(len(values))[:, None], values, *rows, TimeSeriesSplit(8, test_size=ahead))

    firms = datasets.grunfeld.load().data
    x, firm = np.column_stack([np.log(firms[["value", "capital"]]), firms["year"]]), firms["firm"].factorize()[0]
    diabetes = load_diabetes(return_X_y=True)
    for seed in range(8):
        random = np.random.default_rng(seed)
        known = np.isin(firm, random.permutation(11)[:8])
        yield Task(
            "new firms", x, np.log(firms["invest"].to_numpy()), *map(np.flatnonzero, (known, ~known)), firm[known]
        )
        yield Task("independent rows", *diabetes, *np.split(random.permutation(442), [200]), 10)


def ratios(task: Task, device: torch.device) -> list[float]:
    """NaN for a fit that broke down."""
    x, y = (torch.tensor((v - v[task.train].mean(0)) / v[task.train].std(0), device=device).double() for v in task[1:3])
    kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=x.shape[1]))
    start = GP(x[task.train], y[task.train], likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(device)
    kernel.base_kernel.lengthscale, start.likelihood.noise = 0.3 * x.shape[1] ** 0.5, 0.05

    def score(train: Callable[[GP], object]) -> float:
        model = copy.deepcopy(start)
        try:
            train(model)
        except (NanError, NotPSDError):
            return np.nan
        with torch.no_grad():
            normal = predict(model, x[task.test], None, observation_noise=True)
            return crps(y[task.test] - normal.mean, normal.variance).mean().item()

    swapped = score(lambda model: maximise(model, MultiFoldCVLoss(model.likelihood, model, 10)))
    tuned = [
        score(partial(fit, folds=task.folds, criterion=name, progress=False)) for name in ("pseudo", "log", "crps")
    ]
    base = score(partial(fit, progress=False))
    return [value / base for value in (swapped, *tuned)]


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    found = [(task.kind, ratios(task, options.device)) for task in tasks()]
    print("Test CRPS over that of the likelihood fit: the median, and the worst.\n")
    header("Task", "Fits", *FITS)
    for name in [*dict.fromkeys(kind for kind, _ in found), "all"]:
        table = np.array([scores for kind, scores in found if name in (kind, "all")])
        row(name, len(table), *(f"{np.nanmedian(column):.2f}, {np.nanmax(column):.2f}" for column in table.T))
    print(f"\n{np.isnan(table).sum()} of {table.size} fits broke down.")
