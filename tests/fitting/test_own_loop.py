"""A model from the user's own training loop: its refits, and the flags on its folds."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import kernels, likelihoods
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from gpytorch_mfcv import cross_validate, fit

from ..helpers import Deep, close, data, loss, make_gp, rmse, train, unfitted_gp
from ..svgp import SVGP

by_likelihood = partial(train, objective=ExactMarginalLogLikelihood)


def untrained_deep():
    x = 2 * torch.rand(40, 6) - 1
    return Deep(x, torch.sin(3 * x[:, 0]) + 0.5 * torch.randn(40))


def loaded(model, into):
    into.load_state_dict(model.state_dict())
    return into


@pytest.mark.slow
@pytest.mark.parametrize("kept", [lambda model: model, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_refit_starts_from_the_values_before_our_loss(kept):
    model, loop = untrained_deep(), partial(train, rate=0.03)
    expected = cross_validate(model, 2, refit=loop)
    loop(model)
    close(cross_validate(kept(model), 2, refit=loop).mean, expected.mean)
    assert rmse(expected) > 1.3 * rmse(cross_validate(model, 2))


def test_and_from_those_before_any_fit_unless_they_were_set_since():
    model = unfitted_gp(*data(30))
    model.covar_module.base_kernel.lengthscale = 0.2
    expected = cross_validate(model, 3, refit=train)
    twice = fit(train(copy.deepcopy(fit(model).model))).model
    close(cross_validate(twice, 3, refit=train).mean, expected.mean)
    model.likelihood.noise = 0.05
    starts = []
    cross_validate(model, 3, refit=lambda own: starts.append(copy.deepcopy(own)) or train(own, steps=2))
    close(starts[0].likelihood.noise, [0.05])
    close(starts[0].covar_module.base_kernel.lengthscale, [[0.2]])


@pytest.mark.slow
@pytest.mark.parametrize("trace", ["stepped", "loaded"])
def test_a_network_whose_start_is_not_known_is_refused_unless_the_function_brings_one(trace):
    model = untrained_deep()
    fresh, loop = copy.deepcopy(model), partial(by_likelihood, steps=60, rate=0.03)
    expected = cross_validate(fresh, 2, refit=loop)
    loop(model)
    model = model if trace == "stepped" else loaded(model, copy.deepcopy(fresh))
    for refit in (True, loop, fit):
        with pytest.raises(ValueError, match="already fitted.*network.0.weight.*not yet trained"):
            cross_validate(model, 2, refit=refit)
    close(cross_validate(model, 2, refit=lambda own: loop(loaded(fresh, own))).mean, expected.mean)


@pytest.mark.filterwarnings("ignore:The fit (did not converge|ended flat)")
def test_a_later_fit_does_not_hide_that_a_loop_came_first():
    x, y = data(30)
    model = unfitted_gp(x, y)
    model.covar_module = kernels.InducingPointKernel(model.covar_module, x[:3].clone(), model.likelihood)
    with pytest.raises(ValueError, match="already fitted.*inducing_points"):
        fit(by_likelihood(model, steps=6), starts=1).cross_validate(2, refit=True)


def test_a_compiled_network_starts_afresh_too():
    model, loop = untrained_deep(), partial(train, steps=6)
    expected = cross_validate(model, 2, refit=loop)
    model.network = torch.compile(model.network, backend="eager")
    close(cross_validate(loop(model), 2, refit=loop).mean, expected.mean)


def test_a_network_from_other_data_may_be_frozen_or_loaded():
    teacher = by_likelihood(untrained_deep(), rate=0.03)
    model = untrained_deep()
    model.likelihood = likelihoods.GaussianLikelihood()
    model.network.load_state_dict(teacher.network.state_dict())
    starts = []
    cross_validate(model, 2, refit=lambda own: starts.append(copy.deepcopy(own)) or train(own, steps=2))
    close(starts[0].network[0].weight, teacher.network[0].weight)
    model.network = teacher.network.requires_grad_(False)
    assert "flattered" not in cross_validate(by_likelihood(model), 2, refit=True).summary().flags


def test_a_network_that_was_frozen_after_learning_these_rows_is_refused():
    model = train(untrained_deep(), steps=5)
    model.network.requires_grad_(False)
    with pytest.raises(ValueError, match="already fitted.*network.0.weight.*frozen"):
        cross_validate(model, 2, refit=train)
    other = untrained_deep()
    model.set_train_data(other.train_inputs, other.train_targets)
    assert cross_validate(model, 2, refit=partial(train, steps=2)).mean.isfinite().all()


@pytest.mark.parametrize(("trace", "refit"), [("stepped", True), ("stepped", by_likelihood), ("loaded", True)])
def test_hyperparameters_whose_start_is_not_known_go_back_to_their_defaults(trace, refit):
    x, y = data(40)
    model = unfitted_gp(x, y)
    expected = cross_validate(model, 3, refit=refit)
    model = by_likelihood(model) if trace == "stepped" else loaded(fit(unfitted_gp(x, y)).model, model)
    result = cross_validate(model, 3, refit=refit)
    close(result.mean, expected.mean)
    assert "default values" in result.notes[1]
    assert len(expected.notes) == 1


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_so_do_those_that_botorch_has_fitted():
    x, y = data(30)
    model = SingleTaskGP(x, y[:, None])
    expected = cross_validate(model, 3, refit=True)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    close(cross_validate(model, 3, refit=True).mean, expected.mean, 1e-6)


def test_a_loop_that_needs_its_own_start_is_refused():
    metres = 1e4 * torch.rand(50, 1)
    model = unfitted_gp(metres, torch.sin(metres[:, 0] / 1e3) + 0.1 * torch.randn(50))
    model.covar_module.base_kernel.lengthscale = 1e3
    by_likelihood(model)
    with pytest.raises(ValueError, match="already fitted.*far behind"):
        cross_validate(model, 3, refit=by_likelihood)
    assert rmse(cross_validate(model, 3, refit=True)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("learns_points", [False, True])
def test_a_variational_model_starts_afresh_or_is_refused(learns_points):
    x, y = data(50)
    model, likelihood = SVGP(x[:8], kernels.ScaleKernel(kernels.MaternKernel())), likelihoods.GaussianLikelihood()
    model.variational_strategy.inducing_points.requires_grad_(learns_points)
    assess = partial(cross_validate, model, 2, refit=True, data=(x, y), likelihood=likelihood)
    expected = None if learns_points else assess()
    elbo = VariationalELBO(likelihood, model, 50)
    optimiser = torch.optim.Adam(elbo.parameters(), 0.1)
    for _ in range(10):
        optimiser.zero_grad()
        (-elbo(model(x), y)).backward()
        optimiser.step()
    if learns_points:
        with pytest.raises(ValueError, match="already fitted.*inducing_points"):
            assess()
    else:
        close(assess().mean, expected.mean, 1e-3)


def test_folds_that_a_loop_trained_on_are_flagged():
    site = torch.arange(150) // 5

    def is_flagged(model, folds, **options):
        return "same folds" in cross_validate(model, folds, **options).summary().advice

    model = make_gp(150)
    loss(model, folds=site).backward()
    assert not is_flagged(model, site)
    train(model, steps=3, folds=site)
    assert is_flagged(copy.deepcopy(model), 29 - site)
    assert not is_flagged(model, 7)
    assert not is_flagged(train(make_gp(150), steps=3, folds=site, criterion="marginal"), site)
    assert is_flagged(train(model, steps=3, folds=7), site)
    assert not is_flagged(model, 7, refit=partial(train, steps=2, folds=7))
    assert not is_flagged(fit(model).model, site)
    assert is_flagged(fit(model, site).model, site)


@pytest.mark.parametrize("cause", ["parameters", "folds", "copies"])
def test_a_flattered_result_never_advises_narrower_intervals(cause):
    x = torch.rand(200, 1 if cause != "parameters" else 30)
    y = torch.sin(2 * math.pi * x[:, 0]) + 0.3 * x[:, 0] ** 3 * torch.randn(200)
    x, y = (x[:100].repeat(2, 1), y[:100].repeat(2)) if cause == "copies" else (x, y)
    model = unfitted_gp(x, y, ard_num_dims=x.shape[1])
    if cause == "folds":
        assert "too_wide" in cross_validate(model, 10).summary().flags
        train(model, steps=2, rate=1e-3, folds=10)
    summary = cross_validate(model, 10).summary()
    assert summary.verdict == "errors too small"
    assert {"flattered", "copied_rows"} & set(summary.flags)
    assert "too_wide" not in summary.flags
    assert "calibrate" not in summary.advice
