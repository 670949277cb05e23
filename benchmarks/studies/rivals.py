"""How often a ranking calls a rival clearly worse although it is truly as good, or better."""

import warnings
from argparse import Namespace
from typing import Any

import torch
from sklearn.linear_model import BayesianRidge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from gpytorch_mfcv import CVResult, Folds, compare, cross_validate, fit

from ..measure import header, row, verdict
from .advice import design, field, model_of

DRAWS = 100
SEED = 11  # choose another after tuning the ranking on these draws
DESIGNS = ("random", "sites", "forecasts")
CRITERIA = ("log", "mse", "crps")
TARGET = 0.06
Contest = dict[str, CVResult]  # "ours", and the "rival" that is at least as good


def noise_of(name: str, folds: Any, n: int, size: float) -> torch.Tensor:
    """The rows of a site share most of theirs, and in a series it persists for a few steps."""
    white = torch.randn(n + 3)
    if name == "sites":
        return size * (0.9 * torch.randn(n)[folds] + 0.44 * white[:n])
    return size * (white.unfold(0, 4, 1).sum(-1) / 2 if name == "forecasts" else white[:n])


def as_given(result: CVResult, y: torch.Tensor) -> CVResult:
    """Keep the numbers alone, as another library would give them."""
    return CVResult.from_predictions(y, result.folds, mean=result.mean, variance=result.variance)


def same_model(name: str, d: int, growth: float = 0.0) -> Contest:
    """The noise grows along an input by the exponential of ``growth``."""
    x, folds = design(name, 100, d)
    y = torch.sin(4 * x[:, 1]) + x[:, 0] + noise_of(name, folds, 100, 0.4) * (growth * (x[:, 1] - 0.7)).exp()
    fitted = fit(model_of(x, y, ard=True), starts=1, progress=False)
    folds = Folds.groups(folds, 10) if name == "sites" else folds
    refitted = fitted.cross_validate(folds, refit=True, progress=False)
    return {"ours": fitted.cross_validate(folds, refit=False), "rival": refitted}


def true_hyperparameters(name: str) -> Contest:
    x, folds = design(name, 100, 2)
    y = field(x) + 0.2 * torch.randn(100)
    true = model_of(x, y)
    values = {"covar_module.base_kernel.lengthscale": 0.4, "covar_module.outputscale": 1.0, "likelihood.noise": 0.04}
    ours = fit(model_of(x, y, ard=True), starts=1, progress=False).cross_validate(folds, refit=False)
    return {"ours": ours, "rival": as_given(cross_validate(true.initialize(**values), folds), y)}


def true_line(name: str) -> Contest:
    """Two of the eight inputs matter, and the line is told which."""
    x, folds = design(name, 100, 8)
    y = x[:, 1] - x[:, 2] + noise_of(name, folds, 100, 0.4)
    ours = fit(model_of(x, y, ard=True), starts=1, progress=False).cross_validate(folds, refit=False)
    return {"ours": ours, "rival": cross_validate(BayesianRidge(), folds, data=(x[:, 1:3], y), progress=False)}


def two_rivals(name: str, estimator: Any) -> Contest:
    """Each reads one of two inputs that matter alike, so a clear win for either is wrong."""
    x, folds = design(name, 200, 3)
    y = x[:, 1] + x[:, 2] + noise_of(name, folds, 200, 0.3)
    results = [cross_validate(estimator, folds, data=(x[:, [i]], y), progress=False) for i in (1, 2)]
    results.sort(key=lambda result: -result.score("mse").item())
    return dict(zip(("ours", "rival"), results, strict=True))


CONTESTS = {
    "the same GP of 2 lengthscales, refitted": lambda name: same_model(name, 2),
    "the same under noise that grows 20-fold": lambda name: same_model(name, 2, 3.0),
    "the same GP of 8 lengthscales, refitted": lambda name: same_model(name, 8),
    "the GP that made the data": true_hyperparameters,
    "the straight line that made the data": true_line,
    "one line against an equal line": lambda name: two_rivals(name, BayesianRidge()),
    "one tree against an equal tree": lambda name: two_rivals(name, DecisionTreeRegressor(min_samples_leaf=5)),
    "nearest neighbours against their equal": lambda name: two_rivals(name, KNeighborsRegressor(10)),
}


def truly_worse(name: str) -> Contest:
    """A ranking that never decided would meet the target too, so here a line is set against a curve."""
    x, folds = design(name, 200, 2)
    y = torch.sin(6 * x[:, 1]) + noise_of(name, folds, 200, 0.2)
    ours = fit(model_of(x, y, ard=True), starts=1, progress=False).cross_validate(folds, refit=False)
    return {"ours": ours, "rival": cross_validate(BayesianRidge(), folds, data=(x, y), progress=False)}


def is_clearly_worse(contest: Contest, criterion: Any) -> float:
    """Give 1 if the rival is called clearly worse, and NaN if it has no such score."""
    try:
        ranking = compare(contest, criterion)
    except ValueError:
        return torch.nan
    return float(ranking.best == "ours" and not ranking.ties)


def run(options: Namespace) -> None:
    """The problems are small, so they stay on the CPU."""
    warnings.simplefilter("ignore")
    torch.manual_seed(SEED)
    print(f"The share of {DRAWS} draws in which the rival is called clearly worse, by each criterion.\n")
    header("Rival", "Folds", *(f'`"{criterion}"`' for criterion in CRITERIA), f"Target: {TARGET:.0%}")
    for title, draw in (CONTESTS | {"a line that is truly worse": truly_worse}).items():
        for name in DESIGNS:
            contests = (draw(name) for _ in range(DRAWS))
            calls = [[is_clearly_worse(contest, criterion) for criterion in CRITERIA] for contest in contests]
            shares = torch.tensor(calls).mean(0)
            cells = ["" if share.isnan() else f"{share:.0%}" for share in shares]
            row(title, name, *cells, verdict(not (shares > TARGET + 1e-9).any()) if title in CONTESTS else "")
