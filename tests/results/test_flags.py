"""Each flag, and that following its remedy to the letter helps."""

import pickle
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit
from torch.distributions import AffineTransform, ExpTransform, PowerTransform, SigmoidTransform

import gpytorch_mfcv
from gpytorch_mfcv import Folds, Informative, compare, cross_validate, fit, fold_residuals
from gpytorch_mfcv.estimators import GPClassifier
from gpytorch_mfcv.results.advice.uneven_noise import _centred_ranks
from gpytorch_mfcv.results.advice.within_folds import group_effect_of
from gpytorch_mfcv.results.ranking import rows_in
from gpytorch_mfcv.results.result import evidence_of, held_out_of

from ..helpers import (
    FOLDS,
    GP,
    close,
    clustered,
    make_gp,
    make_multitask,
    rmse,
    sampled_gp,
    unfitted_gp,
    with_values,
    words,
)
from ..svgp import SVGP, train_q
from .following import call_in, fresh_score


def matern(lengthscale=0.4):
    return with_values(kernels.MaternKernel(), lengthscale=lengthscale)


def noisy_plane(n, d=12):
    x = torch.rand(n, d)
    return x, torch.sin(3 * x[:, 0]) + x[:, 1] + 0.5 * torch.randn(n)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
@pytest.mark.parametrize("options", [{}, {"trend": "constant", "neighbors": Informative(20)}], ids=str)
def test_both_advised_refits_work_as_written(options):
    x, y = noisy_plane(40, 2)
    fitted = fit(unfitted_gp(x, y, ard_num_dims=2), **options)
    hopeful = cross_validate(fitted.model, 2, **options)
    advice = hopeful.summary().advice
    assert hopeful.summary().flags[0] == "flattered"
    assert advice.startswith("These figures may be too hopeful")
    assert "less than that of predicting" not in advice
    names = vars(gpytorch_mfcv) | {"fitted": fitted, "model": fitted.model, "folds": 2}
    first = eval(call_in(fitted.cross_validate(2, refit=False).summary().advice, "fitted.cross_validate("), names)
    second = eval(call_in(advice, "cross_validate("), names)
    close(first.mean, second.mean)
    assert "flattered" not in first.summary().flags


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_the_advised_refit_is_nearer_the_truth():
    ratios = []
    for _ in range(5):
        fitted = fit(unfitted_gp(*noisy_plane(40), ard_num_dims=12), starts=1)
        new_x, new_y = noisy_plane(1000)
        truth = (fitted.predict(new_x).mean - new_y).square().mean().sqrt().item()
        ratios.append([rmse(fitted.cross_validate(10, refit=refit)) / truth for refit in (False, True)])
    hopeful, honest = np.abs(np.log(ratios).mean(0))
    assert honest < hopeful


def test_flattery_counts_training_rows_and_all_that_is_fitted():
    model = make_gp(200)
    assert "flattered" not in cross_validate(model, 5).summary().flags
    assert "flattered" in cross_validate(model, Folds.forecasts(range(200), 10, window=50)).summary().flags
    model.covar_module = kernels.InducingPointKernel(model.covar_module, torch.rand(8, 2), model.likelihood)
    assert "flattered" in cross_validate(model, 5).summary().flags
    model.covar_module.inducing_points.requires_grad_(False)
    assert "flattered" not in cross_validate(model, 5).summary().flags
    normal = model.likelihood(model(*model.train_inputs))
    advice = fold_residuals(normal, model.train_targets).summary().advice
    assert re.search("Unchecked: whether its hyperparameters flatter.*along the inputs", advice)


def repeated_sites(d, sites=30, rows=6):
    """Each site has an effect of its own, which no input explains."""
    site = torch.arange(sites).repeat_interleave(rows)
    x = torch.rand(sites, d)[site]
    return site, x, torch.sin(3 * x[:, 0]) + x[:, 1] + 0.5 * torch.randn(sites)[site] + 0.1 * torch.randn(len(site))


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_rows_that_repeat_a_site_neither_hide_flattery_nor_make_a_win_clear():
    wins = 0
    for _ in range(6):
        site, x, y = repeated_sites(8, 25, 8)
        fits = {d: fit(unfitted_gp(x, y, ard_num_dims=d), starts=1) for d in (8, None)}
        results = {d: fitted.cross_validate(site, refit=False) for d, fitted in fits.items()}
        assert re.search(r"only 192 values, .* count as about \d\d\.", results[8].summary().advice)
        assert "flattered" not in results[None].summary().flags
        assert (
            "flattered" not in fits[8].cross_validate(10, refit=False).summary().flags
        )  # which asks about known sites
        wins += any(not compare(results, criterion).ties for criterion in ("log", "crps"))
    assert not wins


@pytest.mark.parametrize("rows", [1, 4, 12])
def test_the_errors_show_repeats_that_the_model_takes_for_independent(rows):
    site = torch.arange(600) // rows
    y = torch.randn(600)[site]
    model = GP(torch.rand(600, 1), y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.LinearKernel())
    assert evidence_of(cross_validate(model, site)).independent_share == pytest.approx(1 / rows, rel=0.05)
    assert evidence_of(cross_validate(model, 10)).independent_share > 0.9


def test_the_model_says_how_far_single_rows_err_together_and_the_allowance_follows():
    site, x = clustered(20, 6)
    plain = sampled_gp(x, matern(0.1))
    rich = GP(x, plain.train_targets, plain.likelihood, plain.mean_module, plain.covar_module)
    rich.register_parameter("more", torch.nn.Parameter(torch.zeros(2)))
    result = cross_validate(plain, Folds.kfold(120, 120).buffered(x, 0.05))
    correlation = result.covariance() / result.variance.outer(result.variance).sqrt()
    assert evidence_of(result).independent_share == pytest.approx(120 / correlation.square().sum().item())
    results = {"rich": cross_validate(rich, site), "plain": cross_validate(plain, site)}
    allowances = [rows_in(compare(results, criterion))["plain"]["allowance"] for criterion in ("log", "pseudo")]
    assert allowances == pytest.approx([3 / 120 / evidence_of(results["plain"]).independent_share, 1.5 * 3 / 120])


def test_forecasts_are_held_neither_to_the_mean_of_the_future_nor_to_the_rules_of_groups():
    day = torch.arange(400.0)
    y = torch.where(day < 200, -1.0, 1.0) * ((day - 200).abs() > 50) + 0.05 * torch.randn(400)
    mean = means.ConstantMean().initialize(constant=0.4)
    model = GP(day[:, None], y, likelihoods.GaussianLikelihood(), mean, matern(1e-3))
    result = cross_validate(model, Folds.forecasts(day, 10, gap=110, cutoffs=[50, 60, 70, 80, 90]))
    assert result.summary().skill > 0.8 > 0 > result.summary().q2
    assert "no_skill" not in result.summary().flags
    smooth = sampled_gp(day[:, None], matern(30.0))
    assert evidence_of(cross_validate(smooth, Folds.forecasts(day, 30))).independent_share == 1
    repeated = sampled_gp(day[:, None] // 4, matern(30.0))
    assert evidence_of(cross_validate(repeated, Folds.forecasts(day // 4, 8))).independent_share == 0.25
    assert evidence_of(cross_validate(smooth, Folds.blocks(day, 30))).independent_share < 0.2
    assert group_effect_of(evidence_of(result).outputs[0]) is None


def test_classes_that_belong_to_whole_sites_count_as_few():
    site, x, _ = repeated_sites(6, 20, 10)
    with pytest.warns(UserWarning, match="exact copies"):
        result = GPClassifier(starts=1).fit(x, site % 2).cross_validate(groups=site, refit=False)
    assert evidence_of(result).independent_share == pytest.approx(0.1, rel=0.05)
    assert "flattered" in result.summary().flags


@pytest.mark.parametrize("level", ["fitted", "centred", "rounded", "nearly centred", "trend"])
def test_a_level_that_has_seen_the_held_out_sites_is_no_skill(level):
    """Without a site, the mean of k sites errs k / (k - 1) times as much at it."""
    site = torch.arange(12).repeat_interleave(10)
    y = torch.randn(12)[site] + 0.1 * torch.randn(120)
    y = y - y.mean() + {"fitted": 1e5, "nearly centred": 0.01}.get(level, 0)
    y = y.round(decimals=1) if level == "rounded" else y
    mean = means.ConstantMean().initialize(constant=1e5) if level == "fitted" else means.ZeroMean()
    model = GP(100.0 * site[:, None], y, likelihoods.GaussianLikelihood(), mean, matern())
    result = cross_validate(model, site, "constant" if level == "trend" else None)
    summary = pickle.loads(pickle.dumps(result.unstandardize(3.0, 2.0))).summary()
    assert summary.skill.item() == pytest.approx(0 if level == "trend" else 1 - (11 / 12) ** 2, abs=0.002)
    assert "no_skill" in summary.flags
    assert "no_skill" in compare({"a": result}).flags
    assert ("one constant for all rows" in summary.advice) == (level != "trend")


@pytest.mark.parametrize("slope", [0.0, 0.45])
def test_the_trend_that_is_advised_for_a_fixed_level_shows_whether_there_is_skill(slope):
    site = torch.arange(12).repeat_interleave(10)
    x = torch.randn(120, 1)
    y = torch.randn(12)[site] + slope * x[:, 0] + 0.1 * torch.randn(120)
    kernel = kernels.LinearKernel().initialize(variance=1e-9 + slope / 2000)
    model = GP(x, y - y.mean(), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel)
    trend = re.search(r'give it trend="(\w+)"', cross_validate(model, site).summary().advice)[1]
    skill = cross_validate(model, site, trend).summary().skill
    assert skill > 0.005 if slope else abs(skill) < 1e-6


def test_the_refit_that_is_advised_for_a_doubtful_skill_shows_that_there_is_none():
    site = torch.arange(12).repeat_interleave(10)
    model = unfitted_gp(100.0 * site[:, None], torch.randn(12)[site] + 0.1 * torch.randn(120))
    model.covar_module.base_kernel.requires_grad_(False)
    fitted = fit(model)
    advice = fitted.cross_validate(site, refit=False).summary().advice
    honest = eval(call_in(advice, "fitted.cross_validate("), {"fitted": fitted, "folds": site})
    assert abs(honest.summary().skill) < 0.01


@pytest.mark.parametrize("folds", FOLDS)
@pytest.mark.parametrize("make", [lambda: make_gp(batch=(2,)), lambda: make_multitask(tasks=2)])
def test_skill_is_against_the_mean_of_each_folds_training_rows(make, folds):
    model = make()
    y = model.train_targets
    y[(slice(None), 5) if y.shape[0] == 2 else (5, 1)] = torch.nan
    with settings.observation_nan_policy("mask"):
        result = pickle.loads(pickle.dumps(cross_validate(model, FOLDS[folds])))
    by_row = y.T if y.shape[0] == 2 else y
    errors = torch.cat([by_row[test] - by_row[train].nanmean(0) for train, test in result.folds.split()])
    summary = result.summary()
    close(summary.skill, 1 - summary.rmse**2 / errors.square().nanmean(0))
    assert summary.baseline == "the mean of the training rows"


def test_forecasts_are_set_against_the_last_value_by_date():
    day = torch.randperm(120).repeat(2) * 1.0
    y = (torch.randn(120).cumsum(0))[day.long()] + 0.1 * torch.randn(240)
    model = GP(day[:, None], y, likelihoods.GaussianLikelihood(), means.ZeroMean(), matern(1.0))
    folds = pickle.loads(pickle.dumps(Folds.forecasts(day, 3, k=20, gap=1).buffered(day, 0)))
    result = cross_validate(model, folds)
    errors = torch.cat([y[test] - y[day == day[train].max()].mean() for train, test in folds.split()])
    summary = result.summary()
    close(summary.skill, 1 - rmse(result) ** 2 / errors.square().mean())
    assert "last value" in summary.baseline
    assert "no_skill" in summary.flags
    assert compare({"only": result}).flags == ("no_skill",)
    in_order = GP(day.sort().values[:, None], y[day.argsort()], model.likelihood, model.mean_module, matern(1.0))
    assert "last value" in cross_validate(in_order, TimeSeriesSplit(10, test_size=4)).summary().baseline


def panel():
    """Six shops, of which the last opens late, with some rows missing and the others in any order."""
    frame = pd.DataFrame({"shop": np.repeat(range(6), 30), "day": np.tile(range(30), 6)})
    frame["y"] = (torch.randn(6, 30).cumsum(1) + 20 * torch.randn(6, 1)).flatten().numpy()
    return frame[(frame.shop < 5) | (frame.day > 24)].sample(frac=0.9, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    "names",
    [
        lambda shop: [torch.rand(len(shop)) < 0.5, shop],
        lambda shop: [5e6 + shop // 2, shop % 2],
        lambda shop: [shop == k for k in range(6)],
    ],
    ids=["number", "coordinates", "one-hot"],
)
@pytest.mark.parametrize("shape", ["single", "batch", "tasks"])
def test_each_series_of_a_panel_is_set_against_its_own_last_value(names, shape):
    frame = panel()
    columns = [1.7e9 + 86400 * frame.day, frame.day % 7 == 0, torch.rand(len(frame)), *names(frame.shop)]
    x, y = torch.tensor(np.column_stack(columns).astype(float)), torch.tensor(frame.y)
    model = make_multitask(tasks=2) if shape == "tasks" else make_gp()
    model.set_train_data(x, {"single": y, "batch": torch.stack([y, y]), "tasks": torch.stack([y, y], -1)}[shape], False)
    model.covar_module = kernels.MultitaskKernel(matern(), 2) if shape == "tasks" else matern()
    folds = Folds.forecasts(frame.day, 2, k=6)
    errors = []
    for train, test in folds.split():
        past, future = frame.iloc[train].sort_values("day"), frame.iloc[test]
        pooled = past.y[past.day == past.day.max()].mean()
        errors += list(future.y - future.shop.map(past.groupby("shop").y.last()).fillna(pooled))
    summary = pickle.loads(pickle.dumps(cross_validate(model, folds))).summary()
    close(summary.skill, 1 - summary.rmse**2 / np.square(errors).mean())
    assert summary.baseline == "the last value of the same series before each forecast"
    assert "no_skill" in summary.flags


@pytest.mark.parametrize(("skill", "n", "is_flagged"), [(0.03, 4000, False), (0.03, 100, True), (0.004, 4000, True)])
def test_a_little_skill_counts_only_if_it_is_clear(skill, n, is_flagged):
    x = torch.randn(n, 1)
    noise = torch.randn(n)
    noise -= x[:, 0] * (noise @ x[:, 0]) / x.square().sum()
    model = GP(
        x, skill**0.5 * x[:, 0] + noise, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.LinearKernel()
    )
    assert ("no_skill" in cross_validate(model, 20).summary().flags) == is_flagged


def uneven(n, shape=lambda x: 0.03 * 10 ** x[:, 1]):
    x = torch.rand(n, 2)
    return x, torch.sin(5 * x[:, 0]) + shape(x) * torch.randn(n)


def by_variational(model):
    case = {"data": (model.train_inputs[0], model.train_targets), "likelihood": model.likelihood}
    points = torch.cartesian_prod(*[torch.linspace(0, 1, 4)] * 2)
    return cross_validate(train_q(SVGP(points, model.covar_module), **case), 10, **case)


ROUTES = {
    "exact": lambda model: cross_validate(model, 10),
    "leave-one-out": lambda model: cross_validate(model, "loo"),
    "neighbours": lambda model: cross_validate(model, 10, neighbors=30),
    "refit": lambda model: cross_validate(model, 3, refit=lambda copy: copy.likelihood.initialize(noise=0.021)),
    "variational": by_variational,
    "stored": lambda model: pickle.loads(pickle.dumps(cross_validate(model, 10).unstandardize(0, 1e5))),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_uneven_noise_is_found_on_every_route(route):
    x, y = uneven(300)
    model = GP(
        5e6 * (route == "stored") + x,
        y,
        likelihoods.GaussianLikelihood().initialize(noise=0.02),
        means.ZeroMean(),
        matern(0.6),
    )
    summary = ROUTES[route](model).summary()
    assert "uneven_noise" in summary.flags
    assert "outlying_folds" not in summary.flags
    assert "where input 1 is high" in summary.advice


def test_noise_that_is_large_in_the_middle_and_in_one_task():
    x, y = uneven(300, lambda x: 0.02 + 0.3 * torch.sin(3.14 * x[:, 1]) ** 4)
    both = torch.stack([torch.sin(5 * x[:, 0]) + 0.15 * torch.randn(300), y])
    model = GP(x, both, likelihoods.GaussianLikelihood().initialize(noise=0.0225), means.ZeroMean(), matern(0.6))
    assert re.search(
        r"\[batch 1\] The noise is uneven.*in the middle of input 1", cross_validate(model).summary().advice
    )


def test_a_sample_of_very_many_rows_is_tested():
    x, y = uneven(40_000)
    model = GP(
        x, y - torch.sin(5 * x[:, 0]), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.LinearKernel()
    )
    assert "uneven_noise" in cross_validate(model, 5).summary().flags


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbors": 20}])
def test_errors_that_go_together_are_not_called_uneven(options):
    alarms = 0
    for _ in range(25):
        site, x = clustered(20, 8)
        model = sampled_gp(x, matern(0.2))
        for folds in (site, Folds.kfold(160, 4, repeats=4)):
            alarms += bool(
                {"uneven_noise", "group_effect"} & set(cross_validate(model, folds, **options).summary().flags)
            )
    assert alarms <= 2


@pytest.mark.parametrize("folds", ["loo", 50])
def test_a_prediction_that_moves_only_because_its_row_is_held_out_shows_no_uneven_noise(folds):
    for _ in range(5):
        y = 1e5 + 100 * torch.randn(300)
        model = GP(torch.rand(300, 1), y, likelihoods.GaussianLikelihood(), means.ZeroMean(), matern())
        model.likelihood.noise = 1e4
        assert "uneven_noise" not in cross_validate(model, folds, "constant").summary().flags


def test_residuals_are_whitened_within_each_fold():
    result = cross_validate(make_gp(), FOLDS["partition"])
    white = held_out_of(result).innovations()
    for j in range(len(result.folds)):
        factor = torch.linalg.cholesky(result.fold_covariance(j))
        close(white[result.fold == j], torch.linalg.solve(factor, result.residuals[result.fold == j]))


@pytest.mark.parametrize("length", [1, 2, 57])
def test_equal_values_share_a_rank_within_their_own_line(length):
    table = np.vstack([torch.randint(4, (3, length)), np.full((2, length), 3), torch.randn(length)])
    np.testing.assert_array_equal(_centred_ranks(table), stats.rankdata(table, axis=1) - (length + 1) / 2)


def test_the_trend_that_is_advised_for_a_bias_helps():
    x = torch.rand(150, 1)
    model = GP(x, 3 + torch.sin(20 * x[:, 0]), likelihoods.GaussianLikelihood(), means.ZeroMean(), matern(0.02))
    folds = Folds.blocks(x, 0.1)
    plain, mended = (cross_validate(model, folds, trend).summary() for trend in (None, "constant"))
    assert "bias" in plain.flags
    assert "bias" not in mended.flags
    assert mended.rmse < plain.rmse / 2


def in_groups(sizes, offsets):
    group = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    x = torch.rand(len(group), 2)
    return group, x, torch.sin(5 * x[:, 0]) + offsets[group] + 0.1 * torch.randn(len(group))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbors": 30}, {"trend": "linear"}], ids=str)
def test_a_group_effect_is_neither_uneven_noise_nor_outliers_and_its_remedy_helps(options):
    sizes, offsets = [1, 3, 8, 20] * 6, 0.3 * torch.randn(24)
    (group, x, y), (_, new_x, new_y) = in_groups(sizes, offsets), in_groups(sizes, offsets)
    plain = fit(unfitted_gp(x, y), starts=1, **options)
    summary = pickle.loads(pickle.dumps(plain.cross_validate(group, refit=False))).summary()
    assert summary.flags[0] == "group_effect"
    assert not {"uneven_noise", "outlying_folds"} & set(summary.flags)
    assert "group_effect" not in plain.cross_validate(24, refit=False).summary().flags

    lengthscale = float(re.search(r"frozen at a lengthscale of (\d\.\d+)", summary.advice)[1])
    same_group = with_values(kernels.RBFKernel(active_dims=[2]), lengthscale=lengthscale).requires_grad_(False)
    model = unfitted_gp(torch.column_stack([x, group]), y, active_dims=[0, 1])
    model.covar_module += kernels.ScaleKernel(same_group)
    mended = fit(model, starts=1, **options)
    assert "group_effect" not in mended.cross_validate(group, refit=False).summary().flags
    assert fresh_score(mended, torch.column_stack([new_x, group]), new_y) > fresh_score(plain, new_x, new_y) + 0.4


def test_offsets_of_groups_pass_for_no_uneven_noise_along_an_input_that_each_group_shares():
    group = torch.arange(400) // 10
    for _ in range(10):
        y = torch.randn(40)[group] + 0.2 * torch.randn(400)
        x = torch.rand(40, 3)[group]
        model = GP(
            x, y, likelihoods.GaussianLikelihood().initialize(noise=1.0), means.ZeroMean(), kernels.LinearKernel()
        )
        model.covar_module.variance = 1e-6
        flags = cross_validate(model, group).summary().flags
        assert "group_effect" in flags
        assert "uneven_noise" not in flags


def test_a_group_effect_is_found_in_its_own_task_and_is_unchecked_without_covariances():
    group, x, y = in_groups([8] * 25, 0.3 * torch.randn(25))
    model = make_multitask(tasks=2)
    model.set_train_data(x, torch.stack([torch.randn(200), 3 * (y - torch.sin(5 * x[:, 0]))], -1), strict=False)
    assert re.search(r"\[task 1\] The rows of a fold share", cross_validate(model, group).summary().advice)
    sparse = make_gp(xy=(x, y))
    sparse.covar_module = kernels.InducingPointKernel(sparse.covar_module, x[:8].clone(), sparse.likelihood)
    assert re.search("Unchecked: .*share an offset", cross_validate(sparse, group // 5).summary().advice)


@pytest.mark.filterwarnings("ignore:the .* neighbours leave")
def test_the_advised_neighbours_help():
    model = sampled_gp(torch.rand(300, 2), matern(1.0), noise=0.3)
    few = cross_validate(model, neighbors=2)
    assert few.summary().flags[0] == "approximate" == compare({"few": few}).flags[0]
    more = cross_validate(model, neighbors=int(re.search(r"neighbors=(\d+)", few.summary().advice)[1]))
    assert more.score("log") > few.score("log")


@pytest.mark.parametrize("options", [{}, {"neighbors": 5}, {"trend": "constant"}], ids=str)
def test_logarithms_become_log_normal(options):
    inner = cross_validate(make_gp(batch=(2,)), FOLDS["buffered"], **options).unstandardize(3.0, 0.8)
    result = pickle.loads(pickle.dumps(inner.transformed(ExpTransform())))
    law = stats.lognorm(inner.variance.sqrt().numpy(), scale=inner.mean.exp().numpy())
    y = inner.target.exp()
    close(result.mean, law.mean())
    close(result.variance, law.var())
    close(result.score("log"), law.logpdf(y).mean(-1))
    close(result.score("pseudo"), inner.score("pseudo") - inner.target.mean(-1))
    z, s = inner.standardized(), inner.variance.sqrt()
    ndtr = torch.special.ndtr
    crps = y * (2 * ndtr(z) - 1) - 2 * result.mean * (ndtr(z - s) + ndtr(s / 2**0.5) - 1)
    summary = result.summary()
    close(summary.crps, crps.mean(-1), 1e-7)
    close(summary.coverage, inner.summary().coverage)
    series = (3 + 0.8 * make_series(inner)).exp()
    errors = torch.cat(
        [series[:, test] - series[:, train].mean(-1, keepdim=True) for train, test in inner.folds.split()], -1
    )
    close(summary.skill, 1 - summary.rmse**2 / errors.square().mean(-1))
    close(result.unstandardize(1.0, 2.0).score("log"), result.score("log") - np.log(2))


def make_series(result):
    return (gpytorch_mfcv.results.result.series_of(result)[..., 0] - 3) / 0.8


def test_a_falling_transform_and_a_linear_one():
    result = cross_validate(make_multitask(), 3)
    flipped = result.transformed(AffineTransform(5.0, -2.0))
    close(flipped.mean, 5 - 2 * result.mean)
    close(flipped.quantile_residuals(), -result.standardized())
    close(flipped.summary().crps, 2 * result.summary().crps, 1e-7)
    assert result.transformed(SigmoidTransform()).mean.max() < 1


def test_what_cannot_be_transformed_is_refused():
    result = cross_validate(make_gp(), 3)
    for call, message in [
        (lambda: result.transformed(torch.exp), "ExpTransform"),
        (lambda: result.transformed(PowerTransform(2.0)), "monotone"),
        (lambda: result.transformed(ExpTransform().inv), "finite and monotone"),
        (lambda: result.transformed(ExpTransform()).transformed(ExpTransform()), "ComposeTransform"),
        (lambda: result.transformed(ExpTransform()).covariance(), "transformed"),
        (lambda: compare({"a": result, "b": result.transformed(ExpTransform())}), "same units"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_clean_summary_says_what_was_checked_and_how_much_it_could_show():
    model = sampled_gp(torch.rand(200, 2), matern())
    ranges = []
    for folds in (10, Folds.blocks(model.train_inputs[0], 0.34)):
        summary = cross_validate(model, folds).summary()
        assert not summary.flags
        assert "These checks found nothing wrong the rows for each fitted parameter" in words(summary.details())
        ranges.append(float(re.search(r"a right model would give about ([\d.]+)%", words(summary.details()))[1]))
        assert repr(summary).isascii()
    assert ranges[1] < ranges[0] < 95


@pytest.mark.slow
def test_noise_that_differs_between_sites_is_no_outlier_and_fitting_them_apart_helps():
    site, x = clustered(40, 8)

    def targets(noise):
        return torch.sin(3 * x[:, 0]) + x[:, 1] + noise * torch.randn(320)

    def summary_of(y):
        return fit(unfitted_gp(x, y)).cross_validate(site).summary()

    assert "uneven_noise" not in summary_of(targets(0.1)).flags
    assert "uneven_noise" not in summary_of(targets(torch.where(site % 13 == 0, 1.0, 0.1))).flags
    noise = torch.where(site % 2 == 0, 0.3, 0.05)
    y, fresh = targets(noise), targets(noise)
    fitted = fit(unfitted_gp(x, y))
    result = fitted.cross_validate(site)
    assert result.summary().flags == ("uneven_noise",)
    assert "roughest folds" in result.summary().advice
    statistic = result.fold_chi_square().statistic
    rough = (statistic > statistic.median())[site]
    apart = [fresh_score(fit(unfitted_gp(x[own], y[own])), x[own], fresh[own]) for own in (rough, ~rough)]
    assert np.mean(apart) > fresh_score(fitted, x, fresh) + 0.3


@pytest.mark.parametrize("folds", [4, "loo"])
def test_summaries_form_the_covariance_once_and_agree_with_a_result_that_was_printed_first(folds):
    model = make_multitask()
    result, printed = (cross_validate(model, folds) for _ in range(2))
    repr(printed)
    predictions = held_out_of(result).joint
    with mock.patch.object(predictions, "covariance", wraps=predictions.covariance) as covariance:
        assert repr(result.summary()) == repr(result.summary())
    assert covariance.call_count == 1
    assert repr(result.summary()) == repr(printed.summary())
