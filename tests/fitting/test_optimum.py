"""Where a fit ends: starts from the data, several starts, pilots, and bounds."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.distributions import MultitaskMultivariateNormal

from gpytorch_mfcv import cross_validate, fit
from gpytorch_mfcv.fitting.optimise import adam, race
from gpytorch_mfcv.fitting.optimise import race as pilots
from gpytorch_mfcv.fitting.optimise.designs import Periodogram
from gpytorch_mfcv.fitting.optimise.objective import Likelihood
from gpytorch_mfcv.fitting.optimise.space import Space, Start
from gpytorch_mfcv.models.working_copy import WorkingCopy

from ..helpers import GP, close, independent_tasks, make_gp, make_multitask, rmse, unfitted_gp, with_values
from ..svgp import SVGP

ROUTES = [{}, {"neighbors": 15}, {"neighbors": 15, "batch_size": 100}, {"trend": "constant"}]


def with_kernel(x, y, kernel, **options):
    return GP(x, y, likelihoods.GaussianLikelihood(**options), means.ConstantMean(), kernel)


def smooth(x, y, **options):
    return with_kernel(x, y, kernels.ScaleKernel(kernels.RBFKernel()), **options)


def wiggles(n=120, cycles=14, slope=2):
    """Fast waves on a slope, with a noise of 0.3. A single run takes the waves for noise."""
    x = torch.rand(n, 1)
    return 1e4 * x, slope * x[:, 0] + 3 * torch.sin(2 * math.pi * cycles * x[:, 0]) + 0.3 * torch.randn(n)


def error(fitted):
    return rmse(fitted.cross_validate("loo", refit=False))


@pytest.mark.slow
def test_a_single_run_takes_wiggles_for_noise_and_more_starts_do_not():
    single_errors = []
    for cycles in (12, 16, 20, 24):
        data = wiggles(200, cycles, slope=20)
        one, default, many = (fit(smooth(*data), starts=starts) for starts in (1, None, 9))
        single_errors.append(error(one))
        assert error(default) < 0.5
        close(many.value, default.value, 1e-5)
    assert min(single_errors) > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("options", ROUTES, ids=str)
def test_every_route_finds_short_range_signal_among_many_rows(options):
    assert error(fit(smooth(*wiggles(700, 60)), **options)) < 0.45


def test_a_low_rank_model_and_a_refit_find_it_too():
    x, y = wiggles()
    model = smooth(x, y)
    assert rmse(cross_validate(model, 4, refit=True)) < 0.9
    points = torch.linspace(0, 1e4, 45)[:, None]
    model.covar_module = kernels.InducingPointKernel(model.covar_module, points, model.likelihood)
    model.covar_module.inducing_points.requires_grad_(False)
    assert error(fit(model)) < 0.6


def test_each_output_takes_its_own_best_start():
    x, fast = wiggles()
    y = torch.stack([fast, torch.sin(x[:, 0] / 2000) + torch.randn(120)], -1)
    shape = torch.Size([2])
    kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=shape), batch_shape=shape)
    both = GP(x, y.T, likelihoods.GaussianLikelihood(batch_shape=shape), means.ConstantMean(batch_shape=shape), kernel)
    close(fit(both).value, torch.stack([fit(smooth(x, own)).value for own in y.T]), 1e-3)


@pytest.mark.slow
def test_a_pilot_ends_where_a_race_on_all_rows_does(monkeypatch):
    x = torch.rand(700, 3)
    y = torch.sin(9 * x[:, 0]) + x[:, 1] + 0.1 * torch.randn(700)
    piloted = fit(SingleTaskGP(x, y[:, None]))
    monkeypatch.setattr(pilots, "MANY_ROWS", 700)
    assert piloted.value.item() == pytest.approx(fit(SingleTaskGP(x, y[:, None]), starts=1).value.item(), abs=1e-3)


def test_half_of_a_pilot_is_in_compact_patches():
    rows = pilots.subset(torch.arange(20_000.0)[:, None])
    assert len(rows) == pilots.ROWS
    assert 170 < (np.diff(rows) == 1).sum() < 220


def test_the_global_random_state_is_neither_read_nor_moved():
    data = wiggles(60)
    found = []
    for seed in (1, 2):
        state = torch.manual_seed(seed).get_state()
        found.append(fit(smooth(*data), starts=8).value)
        assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(*found)


@pytest.mark.parametrize("starts", [0, -1, 2.5, True, "many"])
def test_what_is_no_count_of_starts_is_refused(starts):
    with pytest.raises((TypeError, ValueError), match="starts"):
        fit(smooth(*wiggles(20)), starts=starts)


DAY = 86_400.0


def daily(n, days, is_regular=False):
    """In Unix time, with a noise of 0.2."""
    time = days * DAY * (torch.arange(n) / n if is_regular else torch.rand(n))
    phase = 2 * math.pi * time / DAY
    return 1.7e9 + time[:, None], 50 + torch.sin(phase) + 0.4 * torch.cos(2 * phase) + 0.2 * torch.randn(n)


@pytest.mark.slow
@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize(
    ("make", "slope", "most"),
    [
        (lambda: kernels.ScaleKernel(kernels.PeriodicKernel()), 0, 0.25),
        (lambda: kernels.ScaleKernel(kernels.PeriodicKernel() * kernels.RBFKernel()), 0, 0.25),
        (lambda: kernels.ScaleKernel(kernels.PeriodicKernel()) + kernels.ScaleKernel(kernels.RBFKernel()), 20, 0.25),
        (lambda: kernels.ScaleKernel(kernels.PeriodicKernel()) + kernels.LinearKernel(), 20, 0.25),
        (lambda: kernels.ScaleKernel(kernels.CosineKernel()), 0, 0.42),
        (lambda: kernels.SpectralMixtureKernel(2), 0, 0.26),
    ],
)
def test_periods_left_at_their_defaults_come_from_the_data(make, slope, most, is_regular):
    x, y = daily(130, 19, is_regular)
    y = y + slope * (x[:, 0] - x.min()) / (19 * DAY)
    assert error(fit(with_kernel(x, y, make()))) < most


def test_two_default_periods_find_the_day_and_the_week():
    hours = torch.arange(0, 840.0, 3)
    y = torch.sin(2 * math.pi * hours / 24) + 0.7 * torch.sin(2 * math.pi * hours / 168) + 0.1 * torch.randn(280)
    kernel = kernels.ScaleKernel(kernels.PeriodicKernel()) + kernels.ScaleKernel(kernels.PeriodicKernel())
    assert error(fit(with_kernel(hours[:, None], y, kernel))) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("options", [*ROUTES[1:3], {"neighbors": 15, "batch_size": 100, "starts": 1}], ids=str)
def test_a_period_that_the_user_set_survives(options):
    periodic = with_values(kernels.PeriodicKernel(), period_length=DAY)
    fit(with_kernel(*daily(700, 200), kernels.ScaleKernel(periodic)), **options)
    assert periodic.period_length.item() == pytest.approx(DAY, rel=1e-3)


def test_the_periodogram_sees_a_season_under_a_trend_and_through_gaps():
    times = np.arange(600.0)
    targets = np.random.default_rng(0).normal(size=600).cumsum() + np.sin(2 * np.pi * times / 12.3)
    targets[::7] = np.nan
    assert np.abs(Periodogram(times, targets).periods(0, np.inf) - 12.3).min() < 0.02
    assert not len(Periodogram(np.ones(9), np.arange(9.0)).periods(0, np.inf))


@pytest.mark.parametrize(
    ("mean", "kernel"),
    [
        (means.ConstantMean, kernels.LinearKernel),
        (means.ConstantMean, lambda: kernels.ScaleKernel(kernels.LinearKernel(ard_num_dims=2))),
        (lambda: means.LinearMean(2), lambda: kernels.ConstantKernel()),
    ],
)
def test_lines_on_calendar_years(mean, kernel):
    x = torch.stack([torch.arange(1960.0, 2010), 900 + torch.rand(50)], -1)
    y = 300 + 1.5 * (x[:, 0] - 1960) + torch.randn(50)
    assert error(fit(GP(x, y, likelihoods.GaussianLikelihood(), mean(), kernel()))) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["independent", "kronecker"])
def test_outputs_in_very_different_units(kind):
    x = torch.rand(50, 1)
    units = torch.tensor([1.0, 1e4])
    y = units * (torch.cat([torch.sin(8 * x), torch.cos(9 * x)], 1) + 0.05 * torch.randn(50, 2))
    shape = torch.Size([2])
    parts = (means.MultitaskMean(means.ConstantMean(), 2), kernels.MultitaskKernel(kernels.MaternKernel(), 2))
    parts = (*parts, MultitaskMultivariateNormal)
    if kind == "independent":
        kernel = kernels.ScaleKernel(kernels.MaternKernel(batch_shape=shape), batch_shape=shape)
        parts = (means.ConstantMean(batch_shape=shape), kernel, independent_tasks)
    residuals = fit(GP(x, y, likelihoods.MultitaskGaussianLikelihood(2), *parts)).cross_validate("loo").residuals
    assert (residuals / units).square().mean(0).sqrt().max() < 0.08


@pytest.mark.slow
def test_tasks_in_a_column_in_very_different_units():
    x = torch.cat([torch.rand(80, 1), (torch.arange(80.0) % 2)[:, None]], 1)
    units = 1e3 ** x[:, 1]
    y = units * (torch.sin(8 * x[:, 0] + x[:, 1]) + 0.05 * torch.randn(80))
    kernel = kernels.MaternKernel(active_dims=[0]) * kernels.IndexKernel(2, active_dims=[1])
    model = GP(x, y, likelihoods.HadamardGaussianLikelihood(2, task_feature_index=1), means.ZeroMean(), kernel)
    assert (fit(model).cross_validate("loo").residuals / units).square().mean().sqrt() < 0.08


def wave(size, noise=0.05):
    x = torch.rand(80, 1)
    return x, size * (torch.sin(12 * x[:, 0]) + noise * torch.randn(80))


@pytest.mark.slow
@pytest.mark.parametrize("options", ROUTES[:3], ids=str)
def test_the_advice_on_the_floor_of_the_noise_helps(options):
    x, y = wave(0.01)
    with pytest.warns(UserWarning, match="lower bound of 0.0002 on .*noise") as caught:
        held = fit(smooth(x, y, noise_constraint=constraints.GreaterThan(2e-4)), **options)
    assert "lower bound" in repr(held)
    floor = float(str(caught[0].message).split("GreaterThan(")[1].split(")")[0])
    assert error(fit(smooth(x, y, noise_constraint=constraints.GreaterThan(floor)), **options)) < 0.5 * error(held)


def test_a_refit_says_once_which_folds_rest_on_the_floor():
    with pytest.warns(UserWarning, match="noise in fold 0, fold 1, fold 2") as caught:
        cross_validate(smooth(*wave(0.02), noise_constraint=constraints.GreaterThan(2e-4)), 3, refit=True)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [*ROUTES[:3], {"folds": 5}], ids=str)
@pytest.mark.parametrize("unit", [0.03, 1e-3, 1e-7])
def test_the_stock_floor_does_not_blur_small_targets(unit, options):
    x, y = wave(1.0)
    standard, small = (fit(smooth(x, own * y), **options) for own in (1, unit))
    assert error(small) / unit == pytest.approx(error(standard), rel=0.03)
    close(small.model.likelihood.noise / unit**2, standard.model.likelihood.noise, 0.1)
    assert standard.model.likelihood.noise_covar.raw_noise_constraint.lower_bound == 1e-4


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_botorchs_floor_goes_with_its_priors_and_is_refused_instead():
    x, y = wave(1e-3)
    model = SingleTaskGP(x, y[:, None], covar_module=kernels.ScaleKernel(kernels.RBFKernel()), outcome_transform=None)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="bound of 0.0001 on .*noise.*Standardise the targets"):
        fit(model)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


@pytest.mark.slow
def test_the_stock_floor_does_not_blur_those_of_a_refit_of_one_task_or_of_a_variational_model():
    x, y = wave(1e-3)
    assert rmse(cross_validate(smooth(x, y), 4, refit=True)) < 1e-4
    tasks = make_multitask(80, 2, kind="independent")
    tasks.set_train_data(torch.cat([x, 0 * x], -1), torch.stack([y, 1e3 * y], -1))
    assert fit(tasks).cross_validate("loo").summary().rmse[0] < 7e-5
    sparse = SVGP(torch.linspace(0, 1, 12)[:, None])
    assert error(fit(sparse, data=(x, 30 * y), likelihood=likelihoods.GaussianLikelihood())) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("rows", [60, 700])
@pytest.mark.parametrize("where", ["lengthscale", "outputscale", "noise"])
def test_a_prior_that_is_flat_near_the_start_is_honoured(where, rows):
    x = torch.linspace(0, 1, rows)[:, None]
    model = smooth(x, 3 * x[:, 0] + 0.01 * torch.randn(rows))
    owners = {"lengthscale": model.covar_module.base_kernel, "outputscale": model.covar_module}
    owner = owners.get(where, model.likelihood.noise_covar)
    owner.register_prior("box", priors.SmoothedBoxPrior(0.05, 1.0, sigma=0.001), where)
    fitted = fit(model)
    assert fitted.converged
    assert 0.04 < getattr(owner, where).item() < 1.01


@pytest.mark.parametrize("unit", [1e6, 1e10])
def test_a_linear_mean_is_fitted_in_any_units(unit):
    x = torch.rand(80, 2)
    y = torch.sin(6 * x[:, 0]) + x[:, 1] + 0.05 * torch.randn(80)
    kernel = kernels.ScaleKernel(kernels.RBFKernel())
    standard, large = (
        fit(GP(x, own * y, likelihoods.GaussianLikelihood(), means.LinearMean(2), copy.deepcopy(kernel))).model
        for own in (1, unit)
    )
    close(large.mean_module.weights / unit, standard.mean_module.weights, 0.01)


class Stretched(GP):
    """Far from the starts, its inputs come to depend on a hyperparameter."""

    def forward(self, x):
        return super().forward(x * (self.likelihood.noise / 0.0012).clamp(0.2, 1))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [80, 700])
def test_the_end_of_a_fit_is_checked_against_the_model_itself(rows, by_torch):
    x = torch.rand(rows, 1)
    y = torch.sin(12 * x[:, 0]) + 0.015 * torch.randn(rows)
    model = Stretched(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.RBFKernel())
    found = fit(copy.deepcopy(model))
    by_torch()
    assert found.value.item() == pytest.approx(fit(model).value.item(), abs=1e-3)


class RunningMean(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(1))

    def forward(self, x):
        if self.training:
            self.running_mean.lerp_(x.mean(0), 0.1)
        return x - (x.mean(0) if self.training else self.running_mean)


@pytest.mark.parametrize("make", [lambda: torch.nn.BatchNorm1d(1, momentum=0.01, affine=False), RunningMean])
def test_running_statistics_end_as_those_of_the_data(make):
    class Normalised(GP):
        def forward(self, x):
            return super().forward(self.norm(x))

    x, y = wave(1.0)
    model = Normalised(40 + 10 * x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.RBFKernel())
    model.norm = make()
    assert error(fit(model)) < 0.07
    close(model.norm.running_mean, 40 + 10 * x.mean(0), 1e-3)
    assert getattr(model.norm, "momentum", 0.01) == 0.01


def test_noise_free_data_rest_on_the_floor_in_silence():
    fitted = fit(smooth(*wave(1.0, 0.0)))
    assert fitted.model.likelihood.noise.item() == pytest.approx(1e-4, rel=0.01)
    assert not fitted.notes


def test_only_a_bound_that_matters_is_reported():
    x, y = wave(1.0)
    best = fit(unfitted_gp(x, y)).model.covar_module.base_kernel.lengthscale.item()
    fit(unfitted_gp(x, y, lengthscale_constraint=constraints.Interval(1e-3, 0.98 * best)))
    with pytest.warns(UserWarning, match="upper bound .*lengthscale.*widen lengthscale_constraint="):
        fit(unfitted_gp(x, y, lengthscale_constraint=constraints.Interval(1e-3, 0.2 * best)))


def test_minibatches_are_level_only_if_chance_explains_their_mean_gradient():
    point = Start(np.zeros(2), np.ones(2), np.full(2, -np.inf), np.full(2, np.inf))
    noise = list(np.random.default_rng(0).normal(size=(400, 2)))
    assert adam.slope_beyond_chance(point, noise) == 0
    assert adam.slope_beyond_chance(point, [z + [0.5, 0] for z in noise]) == pytest.approx(0.3, abs=0.1)


@pytest.mark.slow
def test_minibatches_fit_the_trend_beside_the_hyperparameters():
    """Whatever of the steep line is left in the targets would pass for a long lengthscale."""
    x = torch.cat([torch.rand(200, 1), 0.95 + 0.01 * torch.rand(200, 1)])
    y = 1e5 + 300 * x[:, 0] + torch.sin(40 * x[:, 0]) + 0.1 * torch.randn(400)
    whole, sampled = (fit(smooth(1e4 * x, y), trend="linear", neighbors=12, batch_size=size) for size in (None, 128))
    assert sampled.value.item() == pytest.approx(whole.value.item(), abs=0.02)
    assert dict(sampled.model.named_parameters()).keys() == dict(whole.model.named_parameters()).keys()


def test_a_run_that_is_behind_goes_on_while_it_has_hope():
    def run_at(place, history):
        point = SimpleNamespace(vector=np.array([place]), units=np.ones(1))
        return SimpleNamespace(point=point, history=list(history), value=history[-1])

    leader = run_at(0.0, np.zeros(30))
    falling, stalled = run_at(5.0, np.linspace(30, 0.5, 30)), run_at(9.0, np.linspace(0.51, 0.5, 30))
    field = [leader, falling, stalled]
    assert [race._has_lost(run, field, race.Rules(np.zeros(1))) for run in field] == [False, False, True]


@pytest.mark.parametrize("own_lengthscales", [False, True])
def test_runs_get_longer_only_where_outputs_can_end_at_different_optima(own_lengthscales):
    two = torch.Size([2])
    base = kernels.RBFKernel(batch_shape=two if own_lengthscales else torch.Size())
    model = make_gp(batch=two, kernel=kernels.ScaleKernel(base, batch_shape=two))
    objective = Likelihood(WorkingCopy.of(model))
    space = Space(objective.model)
    assert race.needs_patience(race.outputs_of(objective, space), space) == own_lengthscales
