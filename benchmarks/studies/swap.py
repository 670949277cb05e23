"""When fitting by cross-validation helps: test CRPS on real data, relative to fitting by likelihood."""

import copy
import json
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from matplotlib.cbook import get_sample_data
from sklearn.datasets import load_diabetes
from sklearn.model_selection import TimeSeriesSplit
from statsmodels import datasets

from gpytorch_mfcv import Folds, MultiFoldCVLoss, fit, predict
from gpytorch_mfcv.held_out.normal import crps

from ..measure import header, row, verdict
from ..models import GP, maximise
from .matching import design

LOG_BLEND = {"log": 0.5, "marginal": 0.5}
REFERENCE = ("series", "maps")
ADAM_STEPS, ADAM_RATE = 100, 0.1
MEAN_TARGET, WORST_TARGET = 1.05, 1.6  # for the default loss under Adam


class Task(NamedTuple):
    kind: str
    x: np.ndarray
    y: np.ndarray
    train: np.ndarray
    test: np.ndarray
    folds: Any  # that mimic the test, or None for those that Folds.matching finds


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


def reference_tasks(folder: Path) -> Iterator[Task]:
    """Each file has the columns name, value and is_test, beside a date or the coordinates x and y."""
    for _, series in pd.read_csv(folder / "series.csv.gz", parse_dates=["date"]).groupby("name"):
        days = (series["date"] - series["date"].min()).dt.days.to_numpy(float)
        train, test = np.flatnonzero(~series["is_test"]), np.flatnonzero(series["is_test"])
        ahead = min(len(test), len(train) // 8)  # Four folds leave at least half of the rows for the first.
        folds = TimeSeriesSplit(4, test_size=ahead)
        yield Task("series", days[:, None], series["value"].to_numpy(), train, test, folds)
    for _, sites in pd.read_csv(folder / "maps.csv.gz").groupby("name"):
        rows = np.flatnonzero(~sites["is_test"]), np.flatnonzero(sites["is_test"])
        yield Task("maps", sites[["x", "y"]].to_numpy(), sites["value"].to_numpy(), *rows, None)


def adam(model: GP, mll: Any) -> None:
    """The loop of GPyTorch's tutorials."""
    optimiser = torch.optim.Adam(model.parameters(), lr=ADAM_RATE)
    for _ in range(ADAM_STEPS):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()


class Way(NamedTuple):
    """A way to train, and the folds that it has: random ones, or those like the task."""

    loop: str
    is_like_task: bool
    criterion: Any

    def train(self, model: GP, folds: Any) -> None:
        folds = folds if self.is_like_task else None
        if self.loop == "`fit`":
            fit(model, folds, self.criterion, progress=False)
            return
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        if self.criterion is not None:
            mll = MultiFoldCVLoss(model.likelihood, model, folds, self.criterion)
        if self.loop == "Adam":  # It starts from GPyTorch's defaults.
            adam(model, mll)
            return
        model.covar_module.base_kernel.lengthscale = 0.3 * model.train_inputs[0].shape[1] ** 0.5
        model.likelihood.noise = 0.05
        maximise(model, mll)


WAYS = [
    *(Way(loop, False, name) for loop in ("Adam", "L-BFGS") for name in ("blend", "pseudo")),
    *(Way("Adam", True, criterion) for criterion in ("blend", "pseudo", LOG_BLEND, "log")),
    *(Way("`fit`", True, criterion) for criterion in (LOG_BLEND, "log", "blend", "pseudo", "crps")),
]


def ratios(task: Task, device: torch.device) -> list[float]:
    """The test CRPS of each way over that of the likelihood in the same loop, or NaN if either broke down."""
    x, y = (torch.tensor((v - v[task.train].mean(0)) / v[task.train].std(0), device=device).double() for v in task[1:3])
    kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=x.shape[1]))
    start = GP(x[task.train], y[task.train], likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(device)
    folds = task.folds
    if folds is None:
        folds = Folds.matching(fit(copy.deepcopy(start), progress=False), x[task.test])

    def score(way: Way) -> float:
        model = copy.deepcopy(start)
        try:
            way.train(model, folds)
        except (NanError, NotPSDError):
            return np.nan
        with torch.no_grad():
            normal = predict(model, x[task.test], observation_noise=True)
            return crps(y[task.test] - normal.mean, normal.variance).mean().item()

    by_likelihood = {loop: score(Way(loop, False, None)) for loop in {way.loop for way in WAYS}}
    return [score(way) / by_likelihood[way.loop] for way in WAYS]


def mean_and_worst(values: np.ndarray) -> tuple[float, float]:
    return float(np.exp(np.nanmean(np.log(values)))), float(np.nanmax(values))


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    every = [*tasks(), *(reference_tasks(options.reference) if options.reference else ())]
    kinds = np.array([task.kind for task in every])
    table = np.array([ratios(task, options.device) for task in every])
    chosen = {"Tasks": ~np.isin(kinds, REFERENCE)}
    chosen |= {kind.title(): kinds == kind for kind in REFERENCE if kind in kinds}
    print("Test CRPS over that of the likelihood in the same loop. Means are geometric.\n")
    header("Loop", "Folds", "Criterion", *(f"{name}, {figure}" for name in chosen for figure in ("mean", "worst")))
    for way, column in zip(WAYS, table.T, strict=True):
        cells = (f"{figure:.2f}" for rows in chosen.values() for figure in mean_and_worst(column[rows]))
        row(way.loop, "like the task" if way.is_like_task else "random", f"`{json.dumps(way.criterion)}`", *cells)
    print(f"\n{np.isnan(table).sum()} of {table.size} fits broke down.")
    for way, column in zip(WAYS, table.T, strict=True):
        if options.reference and way.loop == "Adam" and way.criterion == "blend":
            mean, worst = mean_and_worst(column[np.isin(kinds, REFERENCE)])
            print(
                f"On the series and maps, under Adam and {'task' if way.is_like_task else 'random'} folds, the default "
                f"has a mean of {mean:.3f} ({MEAN_TARGET}, {verdict(mean <= MEAN_TARGET)}) and a worst of {worst:.2f} "
                f"({WORST_TARGET}, {verdict(worst <= WORST_TARGET)})."
            )
