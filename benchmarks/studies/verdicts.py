"""Verdicts, standard errors and comparisons, on data drawn from the model and on data that depart from it."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import Folds, cross_validate

from ..measure import header, row, verdict
from ..models import GP, matern

DRAWS = 2000


def cases(device: torch.device) -> Iterator[tuple[str, GP, Any, dict[str, Any]]]:
    def model(n: int, d: int = 2, sites: int = 0, inducing: int = 0) -> GP:
        made = matern(device, n, d=d, inducing=inducing)
        (made.covar_module.base_kernel if inducing else made.covar_module).base_kernel.lengthscale = 0.2
        (x,) = made.train_inputs
        if sites:
            x.copy_(x[:sites].repeat_interleave(n // sites, 0) + 0.01 * torch.randn_like(x))
        return made

    series, site = model(300, 1), np.arange(300) // 10
    series.train_inputs[0].copy_(torch.linspace(0, 6, 300)[:, None])
    yield "leave-one-out, n = 40", model(40), "loo", {}
    yield "10 random folds, n = 300", model(300), 10, {}
    yield "5 repeats of those", model(300), Folds.kfold(300, 10, repeats=5), {}
    yield "30 sites of 10 rows", model(300, sites=30), site, {}
    yield "the same, with a linear trend", model(300, sites=30), site, {"trend": "linear"}
    yield "4 blocks", (made := model(300)), Folds.blocks(made.train_inputs[0], 0.5), {}
    yield "10 forecasts", series, TimeSeriesSplit(10), {}
    yield "inducing points, 10 folds, n = 1000", model(1000, inducing=30), 10, {}
    yield "neighbours, leave-one-out, n = 300", model(300), "loo", {"neighbors": 30}
    yield "neighbours, 30 sites", model(300, sites=30), site, {"neighbors": 30}


def alarms(options: Namespace) -> None:
    print(f"Shares of {DRAWS} draws.\n")
    departures = ["Errors × 1.3: too large", "Errors × 0.7: too small", "One fold off by 5 s.d.: too large"]
    header("Folds", "False: too large", "False: too small", *departures)
    for name, model, folds, choices in cases(options.device):
        with torch.no_grad():
            root = torch.linalg.cholesky(model.likelihood(model(*model.train_inputs)).covariance_matrix)
        draws, fixed = (
            torch.randn(DRAWS, len(root), device=root.device) @ root.T,
            cross_validate(model, folds, **choices),
        )
        last = fixed.fold == fixed.fold.max()
        shift = torch.zeros_like(root[0]).index_copy(0, fixed.index[last], 5 * fixed.variance[last].sqrt())
        verdicts = []
        for y in (draws, 1.3 * draws, 0.7 * draws, draws + shift):
            model.set_train_data(targets=y, strict=False)
            verdicts.append(cross_validate(model, fixed.folds, progress=False, **choices).summary().verdict)
        asked = zip([verdicts[0], *verdicts], ("large", "small", "large", "small", "large"), strict=True)
        row(name, *(f"{np.mean(found == f'errors too {word}'):.1%}" for found, word in asked))


def dependent_designs(device: torch.device) -> Iterator[tuple[str, torch.Tensor, Any]]:
    torch.manual_seed(0)
    x = torch.rand(300, 2, device=device)
    yield "leave-one-out with a buffer", x, Folds("loo", 300).buffered(x, 0.15)
    time = torch.arange(300.0, device=device)[:, None]
    yield "one-step forecasts with a gap of 13", time / 60, Folds.forecasts(time, 1, 240, gap=13)
    site = (torch.arange(300, device=device) - 195).clamp_min(0) // 5
    yield "one site of 200 rows, 20 of 5", x[site] + 0.01 * torch.randn_like(x), site
    yield "10 random folds", x, 10


def model_on(x: torch.Tensor, lengthscale: float, is_sparse: bool) -> GP:
    model = matern(x.device, len(x), d=x.shape[1], inducing=60 if is_sparse else 0)
    model.set_train_data(x, strict=False)
    (model.covar_module.base_kernel if is_sparse else model.covar_module).base_kernel.lengthscale = lengthscale
    if is_sparse:
        model.covar_module.inducing_points.data = x[::5].clone()
    return model


def uncertainty(options: Namespace) -> None:
    print(f"\nOver {DRAWS} draws from a model of lengthscale 0.2, compared with one of 0.3.\n")
    misses = [f'`compare` misses, `"{name}"`' for name in ("mse", "log", "pseudo")]
    header("Folds", "Route", "Standard error / real spread", "False alarms", *misses, "Targets")
    for name, x, folds in dependent_designs(options.device):
        for route, choices in (("exact", {}), ("inducing points", {}), ("neighbours", {"neighbors": 30})):
            true, other = (model_on(x, lengthscale, route == "inducing points") for lengthscale in (0.2, 0.3))
            with torch.no_grad():
                root = torch.linalg.cholesky(true.likelihood(true(x)).covariance_matrix)
            draws = torch.randn(DRAWS, len(x), device=x.device) @ root.T
            results = []
            for model in (true, other):
                model.set_train_data(targets=draws, strict=False)
                results.append(cross_validate(model, folds, progress=False, **choices))
            summary = results[0].summary()
            ratio = (summary.rmse_standard_error.square().mean().sqrt() / summary.rmse.std()).item()
            rates = [np.mean(summary.verdict != "consistent")]
            for criterion in ("mse", "log", "pseudo"):
                found = results[0].compare(results[1], criterion)
                truth = found.difference.mean()
                rates.append(((found.low > truth) | (found.high < truth)).double().mean().item())
            is_met = 0.7 <= ratio <= 1.4 and max(rates) <= 0.1
            row(name, route, f"{ratio:.2f}", *(f"{rate:.1%}" for rate in rates), verdict(is_met))


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", "the .* neighbours leave information unused")
    alarms(options)
    uncertainty(options)
