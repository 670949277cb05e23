"""How often a fit ends short of the best optimum, on data that had no part in choosing the starting points.

Every fitter gets the same model: zero mean, a scaled RBF or Matérn 5/2 kernel and a noise of at least 1e-4, on
standardised inputs and targets. The best is the highest likelihood that any of them reaches, or that 30 starts of
``fit`` or 15 random starts of scikit-learn do.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch import kernels, likelihoods, means
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import cbook
from sklearn import datasets as learn
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from statsmodels import datasets

from gpytorch_mfcv import fit

from ..measure import header, row, verdict
from ..models import GP, cholesky_only

SHORT = 0.02  # nats a row
Table = tuple[np.ndarray, np.ndarray]


def real() -> Iterator[Table]:
    def frame(name: str):
        return getattr(datasets, name).load_pandas().data

    def series(values) -> Table:
        return np.arange(len(values), dtype=float)[:, None], np.asarray(values, dtype=float)

    yield series(frame("nile").volume)
    months = frame("elnino").iloc[:, 1:].to_numpy().ravel()
    yield from (series(months[start : start + 144]) for start in (0, 300, 560))
    yield series(months)
    macro = frame("macrodata")
    yield from (series(macro[name]) for name in ("realinv", "unemp", "infl", "tbilrate", "realgovt"))
    yield from (series(frame("danish_data")[name]) for name in ("lrm", "ibo"))
    yield macro[["unemp", "tbilrate", "m1"]].to_numpy(), macro.infl.to_numpy()
    for name, target, columns in (
        ("engel", "foodexp", ["income"]),
        ("stackloss", "STACKLOSS", ["AIRFLOW", "WATERTEMP", "ACIDCONC"]),
        ("statecrime", "murder", ["hs_grad", "poverty", "single", "urban"]),
        ("grunfeld", "invest", ["value", "capital", "year"]),
        ("ccard", "AVGEXP", ["AGE", "INCOME", "OWNRENT"]),
        ("scotland", "YES", ["COUTAX", "UNEMPF", "MOR", "GDP"]),
        ("copper", "WORLDCONSUMPTION", ["COPPERPRICE", "ALUMPRICE", "TIME"]),
    ):
        yield frame(name)[columns].to_numpy(float), frame(name)[target].to_numpy(float)
    wine = learn.load_wine().data
    yield from ((wine[:, columns], wine[:, target]) for target, columns in ((0, [6, 9, 12]), (6, [1, 5, 8, 10, 11])))
    iris = learn.load_iris().data
    yield iris[:, :3], iris[:, 3]
    random = np.random.default_rng(1)
    for file, key in (("jacksboro_fault_dem.npz", "elevation"), ("topobathy.npz", "topo")):
        grid = cbook.get_sample_data(file)[key].astype(float)
        yield from (series(grid[line, :120]) for line in (10, 60))
        for n in (80, 200, 800):
            places = random.integers(grid.shape, size=(n, 2))
            yield places.astype(float), grid[tuple(places.T)]


def simulated() -> Iterator[Table]:
    random = np.random.default_rng(2)
    shapes: list[tuple[int, Callable[[np.ndarray], np.ndarray]]] = [
        (1, lambda x: np.sin(40 * x[:, 0] ** 2)),
        (1, lambda x: 4 * x[:, 0] + 0.5 * np.sin(70 * x[:, 0])),
        (1, lambda x: np.floor(5 * x[:, 0]) % 2),
        (1, lambda x: np.exp(-(((x[:, 0] - 0.4) / 0.03) ** 2)) + x[:, 0]),
        (2, lambda x: np.sin(18 * x[:, 0]) + 2 * x[:, 1]),
        (2, lambda x: np.cos(14 * np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5))),
        (3, lambda x: np.sin(6 * x[:, 0]) + 0.7 * np.sin(9 * x[:, 1]) ** 2 + x[:, 2] ** 4),
        (5, lambda x: 2 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 4 * (x[:, 2] - 0.5) ** 2 + x[:, 3]),
    ]
    for columns, shape in shapes:
        for n, noise in ((50, 0.1), (120, 0.4), (250, 0.15)):
            x = random.random((n, columns))
            yield x, shape(x) + noise * random.standard_normal(n)


def likelihoods_reached(x: np.ndarray, y: np.ndarray, is_smooth: bool, device: torch.device) -> dict[str, float]:
    """For each row. An RBF kernel has a lengthscale for each input, and a Matérn kernel has one in all."""
    columns = x.shape[1] if is_smooth else 1

    def model() -> GP:
        base = kernels.RBFKernel(ard_num_dims=columns) if is_smooth else kernels.MaternKernel(2.5)
        parts = (likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.ScaleKernel(base))
        return GP(torch.tensor(x), torch.tensor(y), *parts).to(device)

    def scikit_learn(starts: int, bounds: tuple[float, float] = (1e-5, 1e5)) -> float:
        base = RBF([1.0] * columns, bounds) if is_smooth else Matern(1.0, bounds, nu=2.5)
        kernel = ConstantKernel(1.0, bounds) * base + WhiteKernel(1.0, (1e-4, bounds[1]))
        peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=starts - 1, random_state=0).fit(x, y)
        return peer.log_marginal_likelihood_value_ / len(y)

    def botorch() -> float:
        own = model()
        own.transform_inputs = lambda X: X  # all that BoTorch asks of a model
        mll = ExactMarginalLogLikelihood(own.likelihood, own)
        with cholesky_only():
            fit_gpytorch_mll(mll)
            return mll(own.train()(*own.train_inputs), own.train_targets).item()

    found = {
        "`fit`": fit(model(), progress=False).value.item(),
        "`fit(starts=1)`": fit(model(), starts=1, progress=False).value.item(),
        "scikit-learn": scikit_learn(1),
        "scikit-learn, five starts": scikit_learn(5),
        "BoTorch's `fit_gpytorch_mll`": botorch(),
    }
    many = [fit(model(), starts=30, progress=False).value.item(), scikit_learn(15, (5e-3, 50))]
    return found | {"best": max(*found.values(), *many)}


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    tables = [[(values - values.mean(0)) / values.std(0) for values in table] for table in (*real(), *simulated())]
    fits = [likelihoods_reached(x, y, is_smooth, options.device) for x, y in tables for is_smooth in (True, False)]
    print(f"{len(fits)} models, of {min(len(y) for _, y in tables)} to {max(len(y) for _, y in tables)} rows.\n")
    header("Fitter", f"More than {SHORT} nats a row short", "Worst shortfall", "Target")
    for name in list(fits[0])[:-1]:
        gaps = np.array([found["best"] - found[name] for found in fits])
        share = (gaps > SHORT).mean()
        target = f"3%, {verdict(share <= 0.03)}" if name == "`fit`" else ""
        row(name, f"{(gaps > SHORT).sum()} ({share:.1%})", f"{gaps.max():.2f}", target)
