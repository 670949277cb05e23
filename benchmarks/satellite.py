"""Land surface temperatures, from Heaton and others, "A case study competition among methods for analyzing large
spatial data", JABES 24 (2019). The file holds ``train_x``, ``train_y``, ``test_x`` and ``test_y``.
"""

import time
from argparse import Namespace
from importlib.util import find_spec

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import Folds, cross_validate, fit, predict

from .measure import header, row, seconds, verdict
from .models import GP


def exponential(**options: int) -> kernels.Kernel:
    return kernels.ScaleKernel(kernels.MaternKernel(0.5, **options))


def muygpys(x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds of its search and fit, and its predictions: 30 neighbours, 2,000 rows, and L-BFGS-B."""
    from MuyGPyS.gp import MuyGPS
    from MuyGPyS.gp.deformation import Anisotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter, VectorParameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.neighbors import NN_Wrapper
    from MuyGPyS.optimize import L_BFGS_B_optimize
    from MuyGPyS.optimize.loss import lool_fn

    start = time.perf_counter()
    centred = y - y.mean()
    lengthscales = VectorParameter(*(Parameter(0.5, (0.01, 10.0)) for _ in range(2)))
    kernel = Matern(smoothness=Parameter(0.5), deformation=Anisotropy(l2, length_scale=lengthscales))
    peer = MuyGPS(kernel=kernel, noise=HomoscedasticNoise(1e-3), scale=AnalyticScale())
    search = NN_Wrapper(x, 30, nn_method="exact")
    rows = np.random.default_rng(0).choice(len(x), 2000, replace=False)
    crosswise, pairwise, targets, near_targets = peer.make_train_tensors(
        rows, search.get_batch_nns(rows)[0], x, centred
    )
    peer = L_BFGS_B_optimize(peer, targets, near_targets, crosswise, pairwise, loss_fn=lool_fn)
    peer = peer.optimize_scale(pairwise, near_targets)
    spent = time.perf_counter() - start
    parts = []
    for some in np.array_split(new_x, 10):
        near = search.get_nns(some)[0]
        crosswise, pairwise, near_targets = peer.make_predict_tensors(np.arange(len(some)), near, some, x, centred)
        parts.append(peer.posterior_mean(peer.kernel(pairwise), peer.kernel(crosswise), near_targets))
    return spent, y.mean() + np.concatenate(parts)


def run(options: Namespace) -> None:
    if options.satellite is None:
        print("Skipped: give the data as --satellite FILE.")
        return
    file = np.load(options.satellite)
    x, y, new_x, new_y = (
        torch.tensor(file[k], device=options.device).double() for k in ("train_x", "train_y", "test_x", "test_y")
    )
    blocks = Folds.blocks(x, 0.278)

    def build(kernel: kernels.Kernel) -> GP:
        return GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(options.device)

    def report(name: str, model: GP, m: int = 30) -> float:
        with torch.no_grad():
            latent = predict(model, new_x, None, neighbors=m)
            errors, deviation = new_y - latent.mean, (latent.variance + model.likelihood.noise).sqrt()
        estimates = [cross_validate(model, folds, neighbors=m, progress=False).residuals for folds in ("loo", blocks)]
        rmse = [f"{e.square().mean().sqrt():.2f}" for e in (errors, *estimates)]
        row(name, m, rmse[0], f"{(errors.abs() <= 1.96 * deviation).double().mean():.1%}", *rmse[1:])
        return errors.square().mean().sqrt().item()

    header("Model", "Neighbours", "Test RMSE", "95% coverage", "Leave-one-out says", "Blocks say")
    given = build(exponential())
    given.covar_module.base_kernel.lengthscale = 0.5
    given.covar_module.outputscale = 24.0
    given.likelihood.noise = 0.01
    given.mean_module.constant = 44.5
    report("exponential: lengthscale 0.5, variance 24, noise 0.01, mean 44.5", given)
    model = build(exponential(ard_num_dims=2) + exponential(ard_num_dims=2))
    ours = seconds(lambda: fit(model, neighbors=30, progress=False))
    rmse = report(f"two exponentials, by `fit(model, neighbors=30)` ({ours:.1f} s)", model)
    report("the same", model, 100)
    spent = seconds(lambda: fit(model, blocks, neighbors=30, progress=False))
    report(f"then fine-tuned on the blocks ({spent:.1f} s)", model)
    report("the same", model, 100)
    start = time.perf_counter()
    matched = Folds.matching(given, new_x, neighbors=30)
    spent = time.perf_counter() - start
    summary = cross_validate(given, matched, neighbors=30, progress=False).summary()
    print(
        f"\nFor the first model, `Folds.matching` takes {spent:.0f} s, "
        f"and its {len(matched)} folds say {summary.rmse:.2f}."
    )
    print(f"`fit` has a test RMSE of {rmse:.3f} (target: 1.62, {verdict(rmse <= 1.62)}).")
    if not find_spec("MuyGPyS"):
        print("MuyGPyS is skipped: pip install muygpys.")
        return
    theirs, predicted = muygpys(*(values.cpu().numpy() for values in (x, y, new_x)))
    error = np.sqrt(np.mean((predicted - new_y.cpu().numpy()) ** 2))
    print(
        f"MuyGPyS takes {theirs:.1f} s for a test RMSE of {error:.2f}, so `fit` takes {ours / theirs:.2f} of its time "
        f"(target: 1, {verdict(ours <= theirs)})."
    )
