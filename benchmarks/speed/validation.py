"""``cross_validate`` against conditioning on each training set in turn."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import torch

from gpytorch_mfcv import Folds, cross_validate

from ..measure import header, race, ratio_header, ratio_row, row, seconds
from ..models import GP, cholesky_only, data, matern

N = 1024
Predictions = tuple[list[torch.Tensor], list[torch.Tensor]]


def refit(model: GP, folds: Folds) -> Predictions:
    (x,), y, size = model.train_inputs, model.train_targets, len(folds[0])
    # Allocated first: small results kept between the large temporaries would fragment the heap, by gigabytes.
    means, covariances = y.new_empty(len(folds), size), y.new_empty(len(folds), size, size)
    with torch.no_grad(), cholesky_only():
        for j, (train, test) in enumerate(folds.split()):
            model.set_train_data(x[train], y[train], strict=False)
            normal = model.likelihood(model.eval()(x[test]))
            means[j], covariances[j] = normal.mean, normal.covariance_matrix
    model.train().set_train_data(x, y, strict=False)
    return list(means), list(covariances)


def closed_form(model: GP, folds: Folds) -> Predictions:
    result = cross_validate(model, folds)
    means = result.mean[result.fold.argsort(stable=True)].chunk(len(folds))
    return list(means), [result.fold_covariance(j) for j in range(len(folds))]


def relative_error(actual: list[torch.Tensor], expected: list[torch.Tensor]) -> str:
    return f"{(torch.cat(actual) - torch.cat(expected)).norm() / torch.cat(expected).norm():.0e}"


def run(options: Namespace) -> None:
    from botorch.cross_validation import efficient_loo_cv
    from botorch.models import SingleTaskGP

    model, curve = matern(options.device, N), {}
    header("Folds", "Ours, ms", "Loop, ms", "Speed-up", "Target", "Error of means", "Error of covariances")
    for k in (N >> i for i in range(10)):
        folds, expected = Folds.kfold(N, k), []
        fast = partial(closed_form, model, folds)

        def slow(folds: Folds = folds, keep: list[Predictions] = expected) -> None:
            keep[:] = [refit(model, folds)]

        # With many folds the loop takes up to minutes, so it runs once.
        ours, theirs = race(fast, slow, budget=4) if k <= 16 else (race(fast, budget=1)[0], seconds(slow))
        curve[k], least = theirs / ours, 15 if k == 16 else 1
        target = f"{least}, {'met' if curve[k] >= least else '**missed**'}"
        errors = map(relative_error, fast(), expected[0])
        row(k, f"{1000 * ours:.0f}", f"{1000 * theirs:,.0f}", f"{curve[k]:.1f}", target, *errors)
    if options.plot:
        plot(curve, options.plot)

    print()
    ratio_header()
    x, y = data(N)
    peer = SingleTaskGP(x, y[:, None], covar_module=model.covar_module).to(options.device).eval()
    with torch.no_grad(), cholesky_only():
        times = race(lambda: cross_validate(peer, "loo"), lambda: efficient_loo_cv(peer))
    ratio_row("leave-one-out, n = 1024", "BoTorch's `efficient_loo_cv`", *times, 1)
    model = matern(options.device, 2048)
    times = race(*(partial(cross_validate, model, Folds.kfold(2048, 10, repeats=r)) for r in (20, 1)))
    ratio_row("20 repeats of 10 folds, n = 2048", "one 10-fold", *times, 3)


def plot(curve: dict[int, float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    ax = figure.subplots()
    ax.loglog(list(curve), list(curve.values()), "o-", color="#0072B2")
    ax.axhline(1, color="0.5", linestyle="--")
    ax.set_xticks(list(curve), map(str, curve))
    ax.yaxis.set_major_formatter("{x:g}×")
    ax.minorticks_off()
    ax.grid(alpha=0.3)
    ax.set(xlabel="Number of folds", ylabel="Speed-up", title=f"cross_validate against a loop over folds, n = {N}")
    figure.savefig(path, dpi=110)
