"""A result from every route and likelihood, and what is pinned of each.

After a deliberate change to a figure or a flag, write the pins again with ``python -m tests.results.pinned_cases``.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means, settings
from torch.distributions import ExpTransform, SigmoidTransform

from gpytorch_mfcv import Folds, Informative, cross_validate, fold_residuals

from ..helpers import GP, clustered, make_gp, make_multitask, sampled_gp, with_values
from ..svgp import LIKELIHOODS, SVGP, Graded, make_case

PINS = Path(__file__).parents[1] / "data" / "pinned.json"
FIGURES = [
    *("rmse", "rmse_standard_error", "mae", "bias", "skill", "q2", "log_score", "crps", "coverage"),
    *("brier", "auc", "auc_within_folds", "accuracy", "worst_folds"),
]


def matern(lengthscale=0.3, **options):
    return with_values(kernels.MaternKernel(**options), lengthscale=lengthscale)


def healthy(n=120):
    return sampled_gp(torch.rand(n, 2), kernels.ScaleKernel(matern()))


def changed(change):
    """A healthy model, with targets that it does not expect."""
    model = healthy()
    model.set_train_data(targets=change(model.train_inputs[0], model.train_targets))
    return model


def by_site():
    site, x = clustered(20, 6)
    model = sampled_gp(x, matern(1.0))
    model.set_train_data(targets=model.train_targets + 0.5 * torch.randn(20)[site])
    return cross_validate(model, site)


def in_blocks(**options):
    model = healthy()
    x = model.train_inputs[0]
    return cross_validate(model, Folds.blocks(x, 0.34).buffered(x, 0.05), **options)


def forecasts(**options):
    day = torch.arange(100.0)
    return cross_validate(sampled_gp(day[:, None], matern(20.0)), Folds.forecasts(day, 4, k=8, **options))


def masked():
    model = make_multitask(40, 2)
    model.train_targets[::5, 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        return cross_validate(model, 5)


def of_a_distribution():
    model = healthy()
    return fold_residuals(model.likelihood(model(*model.train_inputs)), model.train_targets, 6)


def ensemble():
    kernel = matern([[[0.2]], [[0.5]]], batch_shape=torch.Size([2]))
    return cross_validate(make_gp(60, kernel=kernel), 6).mixture()


def dirichlet(classes):
    x = torch.rand(90, 2)
    labels = ((x[:, 0] + 0.1 * torch.randn(90)) * classes).long().clamp(0, classes - 1)
    likelihood = likelihoods.DirichletClassificationLikelihood(labels, dtype=torch.float64)
    mean = means.ConstantMean(batch_shape=torch.Size([classes])).initialize(constant=-3 * torch.ones(classes))
    kernel = kernels.ScaleKernel(matern()).initialize(outputscale=4.0)
    return cross_validate(GP(x, likelihood.transformed_targets, likelihood, mean, kernel), 6)


def variational(kind, folds=5, **options):
    model, case = make_case(kind, 80, 6)
    if options:  # so that q alone is fitted, which has one optimum
        for module in (model.mean_module, model.covar_module, case["likelihood"]):
            module.requires_grad_(False)
        model.variational_strategy.inducing_points.requires_grad_(False)
    return cross_validate(model, folds, **case, **options)


def ordinal():
    x = torch.rand(80, 2)
    y = (3 * x[:, 0] + 0.3 * torch.randn(80)).floor().clamp(0, 2)
    return cross_validate(SVGP(x[:6]), 5, data=(x, y), likelihood=Graded())


def set_noise(copy):
    copy.likelihood.noise = 0.011


CASES = {
    "exact": lambda: cross_validate(healthy(), 10),
    "leave-one-out": lambda: cross_validate(healthy(), "loo"),
    "repeats": lambda: cross_validate(healthy(), Folds.kfold(120, 4, repeats=3)),
    "blocks, trend": lambda: in_blocks(trend="linear"),
    "forecasts": forecasts,
    "windows": lambda: forecasts(window=15),
    "sites": by_site,
    "too narrow": lambda: cross_validate(changed(lambda x, y: 3 * y)),
    "too wide": lambda: cross_validate(changed(lambda x, y: y / 3)),
    "outlier": lambda: cross_validate(changed(lambda x, y: y + 3 * (torch.arange(120) == 7)), 20),
    "skewed": lambda: cross_validate(changed(lambda x, y: (2 * y).exp())),
    "uneven": lambda: cross_validate(changed(lambda x, y: y + x[:, 0] ** 3 * torch.randn(120))),
    "noise": lambda: cross_validate(changed(lambda x, y: torch.randn(120))),
    "batch": lambda: cross_validate(make_gp(40, batch=(2,)), 5),
    "masked tasks": masked,
    "low rank": lambda: cross_validate(make_gp(60, kernel=kernels.LinearKernel()), 5, "constant"),
    "distribution": of_a_distribution,
    "neighbours": lambda: in_blocks(neighbors=20),
    "few neighbours": lambda: cross_validate(sampled_gp(torch.rand(200, 2), matern(1.0), 0.3), neighbors=2),
    "informative, other units": lambda: in_blocks(neighbors=Informative(10), trend="constant").unstandardize(1e5, 30),
    "refit": lambda: cross_validate(healthy(), 4, refit=set_noise),
    "refit, neighbours": lambda: cross_validate(healthy(), 4, neighbors=15, refit=set_noise),
    "mixture": ensemble,
    "log-normal": lambda: cross_validate(healthy(), 6).transformed(ExpTransform()).unstandardize(2.0, 3.0),
    "logit-normal": lambda: in_blocks().transformed(SigmoidTransform()),
    "two classes": lambda: dirichlet(2),
    "three classes": lambda: dirichlet(3),
    "ordinal": ordinal,
    **{f"variational, {kind}": lambda kind=kind: variational(kind) for kind in LIKELIHOODS},
    "variational, other units": lambda: variational("student").unstandardize(1e5, 30),
    "variational, log-normal": lambda: variational("gaussian").transformed(ExpTransform()),
    "variational refit, gaussian": lambda: variational("gaussian", 3, refit=True),
    "variational refit, exposure": lambda: variational("exposure", 3, refit=True),
}


def result_of(name):
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CASES[name]()


def pins_of(result):
    summary = result.summary()
    figures = {name: getattr(summary, name) for name in FIGURES}
    known = {name: x for name, x in figures.items() if x is not None and not x.isnan().all()}
    numbers = {name: [float(f"{value:.8g}") for value in x.flatten().tolist()] for name, x in known.items()}
    return {"flags": list(summary.flags), "verdict": np.ravel(summary.verdict).tolist(), "figures": numbers}


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    lines = [f"{json.dumps(name)}: {json.dumps(pins_of(result_of(name)))}" for name in CASES]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
