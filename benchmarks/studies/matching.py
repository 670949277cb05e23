"""How well each kind of fold estimates the true error of a map."""

import warnings
from argparse import Namespace

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter

from gpytorch_mfcv import Folds, cross_validate, fit, predict

from ..measure import header, row
from ..models import GP

DESIGNS, CLUSTERS, UNIFORM = 24, 40, 200


def fields(options: Namespace) -> dict[str, np.ndarray]:
    noise = np.random.default_rng(0).normal(size=(2, 200, 200))
    grids = {
        "jacksboro": get_sample_data("jacksboro_fault_dem.npz")["elevation"],
        "topobathy": get_sample_data("topobathy.npz")["topo"],
        "synthetic": 4 * gaussian_filter(noise[0], 14) + 0.5 * gaussian_filter(noise[1], 5),
    }
    if options.grid:
        grids[options.grid.stem] = np.loadtxt(options.grid, delimiter=",")
    return {name: (grid - grid.mean()) / grid.std() for name, grid in grids.items()}


def design(shape: tuple[int, ...], clustered: bool, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Distinct cells and their clusters: 2 to 12 points around each centre, spread over 1% of the side."""
    if not clustered:
        return random.choice(np.prod(shape), UNIFORM, replace=False), np.arange(UNIFORM)
    labels = np.repeat(np.arange(CLUSTERS), random.integers(2, 13, CLUSTERS))
    points = random.uniform(size=(CLUSTERS, 2))[labels] * shape
    points += random.normal(scale=max(1, 0.01 * max(shape)), size=points.shape)
    cells, first = np.unique(np.ravel_multi_index(points.astype(int).T, shape, mode="clip"), return_index=True)
    return cells, labels[first]


def fitted_model(x: torch.Tensor, y: torch.Tensor) -> GP:
    kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5))
    model = GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(x.device)
    return fit(model, progress=False).model


def log_ratios(grid: np.ndarray, clustered: bool, seed: int, device: torch.device) -> list[float]:
    random = np.random.default_rng(seed)
    x = torch.tensor(np.indices(grid.shape).reshape(2, -1).T / max(grid.shape), device=device)
    y = torch.tensor(grid.ravel(), dtype=x.dtype, device=device)
    cells, labels = design(grid.shape, clustered, random)
    model = fitted_model(x[cells], y[cells])
    targets = random.permutation(np.delete(np.arange(grid.size), cells))[:5000]
    with torch.no_grad():
        truth = (predict(model, x[targets]).mean - y[targets]).square().mean().sqrt()
    designs = ["loo", 10, labels, Folds.matching(model, x[targets])]
    return [(cross_validate(model, folds).summary().rmse / truth).log().item() for folds in designs]


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "target_x is harder")
    print(f"Median |log(estimated / true RMSE)| over {DESIGNS} designs.\n")
    header("Field", "Design", "Leave-one-out", "Random 10-fold", "True clusters", "`Folds.matching`", "Target")
    for clustered in (True, False):
        for name, grid in fields(options).items():
            errors = [log_ratios(grid, clustered, seed, options.device) for seed in range(DESIGNS)]
            loo, random, known, matched = np.median(np.abs(errors), axis=0)
            most = 0.3 if clustered else random + 0.05
            figures = [f"{loo:.2f}", f"{random:.2f}", f"{known:.2f}" if clustered else "", f"{matched:.2f}"]
            target = f"{most:.2f}, {'met' if matched <= most else '**missed**'}"
            row(name, "clustered" if clustered else "uniform", *figures, target)
