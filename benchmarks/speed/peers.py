"""A fit and a prediction from 30 neighbours, beside GPBoost's Vecchia approximation and MuyGPyS.

All three get the same rows, the same threads, and a Matérn kernel with a lengthscale for each input. Each fits the
lengthscales, the scale and the noise, and predicts means and variances. The times include the searches.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import fit
from gpytorch_mfcv.approximate.neighbors import compiled

from ..measure import header, row, seconds
from ..models import GP
from ..studies.many_rows import rmse

M = 30
GPBOOST_ROWS = 10_000  # to which it is fitted. It reads them all in each step, and takes minutes on ten times as many.
MUYGPYS_BATCH = 2000  # rows whose held-out errors it fits to. It holds all their differences at once.
Predict = Callable[[np.ndarray], np.ndarray]


class Task(NamedTuple):
    name: str
    nu: float
    x: np.ndarray
    y: np.ndarray
    new_x: np.ndarray
    new_y: np.ndarray


def tasks(options: Namespace) -> Iterator[Task]:
    random = np.random.default_rng(0)
    x = random.random((30_000, 4))
    y = np.sin(12 * x[:, 0]) * np.cos(6 * x[:, 1]) + x[:, 2] * x[:, 3] + 0.1 * random.normal(size=len(x))
    yield Task("a function of 4 inputs, with a noise of 0.1", 2.5, x[:20_000], y[:20_000], x[20_000:], y[20_000:])
    if options.satellite is not None:
        file = np.load(options.satellite)
        arrays = (file[name].astype(float) for name in ("train_x", "train_y", "test_x", "test_y"))
        yield Task("satellite temperatures", 0.5, *arrays)


def ours(task: Task, device: torch.device) -> Predict:
    x, y = (torch.tensor(values, device=device) for values in (task.x, task.y))
    kernel = kernels.ScaleKernel(kernels.MaternKernel(task.nu, ard_num_dims=x.shape[1]))
    model = GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(device)
    fitted = fit(model, neighbors=M, progress=False)
    return torch.no_grad()(lambda new: fitted.predict(x.new_tensor(new)).mean.cpu().numpy())


def gpboost(task: Task, _: torch.device) -> Predict:
    """It maximises Vecchia's likelihood with its default optimiser, and then predicts from all rows."""
    from gpboost import GPModel

    def model(x: np.ndarray) -> GPModel:
        options = {"gp_approx": "vecchia", "num_neighbors": M, "num_parallel_threads": torch.get_num_threads()}
        return GPModel(gp_coords=x, cov_function="matern_ard", cov_fct_shape=task.nu, **options)

    centred = task.y - task.y.mean()
    rows = np.random.default_rng(0).permutation(len(centred))[:GPBOOST_ROWS]
    sample = model(task.x[rows])
    sample.fit(centred[rows])
    parameters = np.ravel(sample.get_cov_pars(format_pandas=False))
    peer = model(task.x)
    peer.set_prediction_data(num_neighbors_pred=M)

    def predict(new: np.ndarray) -> np.ndarray:
        return task.y.mean() + peer.predict(y=centred, gp_coords_pred=new, cov_pars=parameters, predict_var=True)["mu"]

    return predict


def muygpys(task: Task, _: torch.device) -> Predict:
    """It maximises the leave-one-out density of a batch of rows, by L-BFGS-B."""
    from MuyGPyS.gp import MuyGPS
    from MuyGPyS.gp.deformation import Anisotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter, VectorParameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.neighbors import NN_Wrapper
    from MuyGPyS.optimize import L_BFGS_B_optimize
    from MuyGPyS.optimize.loss import lool_fn

    x, centred = task.x, task.y - task.y.mean()
    lengthscales = VectorParameter(*(Parameter(0.5, (0.01, 10.0)) for _ in x.T))
    kernel = Matern(smoothness=Parameter(task.nu), deformation=Anisotropy(l2, length_scale=lengthscales))
    peer = MuyGPS(kernel=kernel, noise=HomoscedasticNoise(1e-2, (1e-5, 1.0)), scale=AnalyticScale())
    search = NN_Wrapper(x, M, nn_method="exact")
    rows = np.random.default_rng(0).choice(len(x), MUYGPYS_BATCH, replace=False)
    across, among, targets, near_targets = peer.make_train_tensors(rows, search.get_batch_nns(rows)[0], x, centred)
    peer = L_BFGS_B_optimize(peer, targets, near_targets, across, among, loss_fn=lool_fn)
    peer = peer.optimize_scale(among, near_targets)

    def predict(new: np.ndarray) -> np.ndarray:
        near = search.get_nns(new)[0]
        across, among, near_targets = peer.make_predict_tensors(np.arange(len(new)), near, new, x, centred)
        covariances = peer.kernel(among), peer.kernel(across)
        peer.posterior_variance(*covariances)
        return task.y.mean() + peer.posterior_mean(*covariances, near_targets)

    return lambda new: np.concatenate([predict(some) for some in np.array_split(new, 10)])


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "the .* neighbours leave information unused")
    for loop in (compiled.FORWARD, compiled.BACKWARD):
        loop.ready_for(float("inf"))
    libraries = {"ours": ours, f"GPBoost {version('gpboost')}": gpboost, f"MuyGPyS {version('muygpys')}": muygpys}
    header("Data", "Rows", "Library", "Fit", "Prediction", "Test RMSE")
    for task in tasks(options):
        for name, fitter in libraries.items():
            measure(task, name, fitter, options.device)


def measure(task: Task, name: str, fitter: Callable[[Task, torch.device], Predict], device: torch.device) -> None:
    found = []
    fitting = seconds(lambda: found.append(fitter(task, device)))
    predicting = seconds(lambda: found.append(found[0](task.new_x)))
    error = rmse(found[1], task.new_y)
    row(task.name, f"{len(task.y):,}", name, f"{fitting:.1f} s", f"{predicting:.2f} s", f"{error:.4g}")
