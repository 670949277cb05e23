import pickle
import subprocess
import sys
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import settings
from matplotlib import pyplot
from scipy.spatial.distance import cdist
from sklearn.calibration import calibration_curve
from sklearn.metrics import confusion_matrix

from gpytorch_mfcv import Folds, compare, cross_validate, fit, plots

from ..fitting.test_variational_fit import dirichlet
from ..helpers import FOLDS, PARTITION, close, make_gp, make_multitask, unfitted_gp
from ..results.test_flags import uneven
from ..svgp import make_case

matplotlib.use("Agg")


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.fixture
def model():
    return make_gp()


def test_the_qq_plot_shows_both_kinds_of_residual(model, ax):
    result = cross_validate(model, PARTITION, "linear")
    assert plots.qq(result, ax=ax) is ax
    drawn = {c.get_label(): np.asarray(c.get_offsets())[:, 1] for c in ax.collections}
    close(drawn["whitened"], result.whitened().sort().values)
    close(drawn["standardised"], result.standardized().sort().values)


def test_predictions_have_their_intervals(model, ax):
    result = cross_validate(model)
    assert plots.predictions(result, level=0.6826894921370859, ax=ax) is ax
    lines, points = ax.collections
    close(np.asarray(points.get_offsets()), torch.stack([result.target, result.mean], 1))
    close(np.array(lines.get_segments())[:, 1, 1], result.mean + result.variance.sqrt())


def test_coverage_agrees_with_the_summary(ax):
    result = cross_validate(make_gp(60))
    levels, shares = plots.coverage(result, ax=ax).lines[1].get_data()
    close(shares[100], result.summary(level=levels[100]).coverage)


def test_the_correlation_is_sorted_by_fold(model, ax):
    result, order = cross_validate(model, PARTITION), sum(PARTITION, [])
    close(np.asarray(plots.correlation(result, ax=ax).images[0].get_array()), result.correlation()[order][:, order])


def test_maps_put_each_value_at_its_input(ax):
    model = make_gp(d=1)
    x, result = model.train_inputs[0], cross_validate(model, FOLDS["overlapping"])
    points = plots.residual_map(result, x, ax=ax).collections[0].get_offsets()
    close(np.asarray(points), torch.stack([x[result.index, 0], result.residuals], 1))
    x = torch.rand(14, 2)
    for fold, collection in zip(PARTITION, plots.fold_map(PARTITION, x).collections, strict=True):
        close(np.asarray(collection.get_offsets()), x[fold])


@pytest.mark.parametrize("d", [1, 2])
def test_labels_are_not_read_as_formulas(d, ax):
    plots.fold_map(Folds([r"$\broken{$", "_hidden"] * 7), torch.rand(14, d), ax=ax)
    ax.figure.canvas.draw()
    assert len(ax.get_yticklabels() if d == 1 else ax.get_legend().get_texts()) == 2


@pytest.mark.parametrize(
    "parameter", ["covar_module.base_kernel.lengthscale", "mean_module.raw_constant", "likelihood.noise"]
)
def test_a_profile_scores_each_value_and_leaves_the_model_alone(model, parameter, ax):
    before = cross_validate(model, 3).score("crps")
    scores = plots.criterion_profile(model, parameter, [0.5, 0.1], 3, "crps", ax=ax).lines[0].get_ydata()
    assert cross_validate(model, 3).score("crps") == before
    model.initialize(**{parameter: 0.5})
    close(scores[1], cross_validate(model, 3).score("crps"))


@pytest.mark.slow
@pytest.mark.usefixtures("ax")
def test_a_panel_of_a_batch_of_multitask_models_with_a_missing_cell():
    model = make_multitask(batch=(2,))
    model.train_targets[0, 3, 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        result = cross_validate(model, 3)
    for task in (None, 1):
        axes = plots.panel(result, model.train_inputs[0], batch=1, task=task)
        axes[0, 0].figure.canvas.draw()
        assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_title() for ax in axes.flat)
    with pytest.raises(ValueError, match="batch=0"):
        plots.qq(result)
    with pytest.raises(ValueError, match="task=0"):
        plots.residual_map(result, model.train_inputs[0], batch=0)


def test_bad_arguments(model):
    with pytest.raises(ValueError, match=r"x\[:, :2\]"):
        plots.residual_map(cross_validate(model), torch.rand(14, 3))
    with pytest.raises(ValueError, match="covar_module.outputscale"):
        plots.criterion_profile(model, "kernel.scale", [1.0])


@pytest.mark.slow
def test_only_the_plots_need_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = sys.modules['botorch'] = None; import gpytorch_mfcv.plots"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert error.strip().endswith("pip install 'gpytorch_mfcv[plots]'")


def test_error_by_distance_measures_to_each_folds_training_rows(ax):
    model = make_gp()
    model.train_targets[6] = torch.nan
    x, new = pd.DataFrame(model.train_inputs[0].numpy(), columns=["east", "$north$"]), np.full((5, 2), 3.0)
    with settings.observation_nan_policy("mask"):
        result = cross_validate(model, FOLDS["buffered"])
    plots.error_by_distance(result, x, new, ax=ax).figure.canvas.draw()
    known = [np.setdiff1d(train, 6) for train, _ in result.folds.split()]
    distances = torch.tensor(
        [
            cdist(x.iloc[[row]], x.iloc[known[j]]).min()
            for row, j in zip(result.index.tolist(), result.fold, strict=True)
        ]
    )
    order = distances.argsort(stable=True)
    close(np.asarray(ax.collections[0].get_offsets()), torch.stack([distances, result.residuals.abs()], 1)[order])
    histogram = ax.figure.axes[1]
    assert histogram.patches[0].get_data().values.tolist() == [0] * 29 + [1]
    assert "Share" in histogram.get_ylabel()
    assert "east" in ax.get_xlabel()
    with pytest.raises(ValueError, match="columns of x in another order"):
        plots.error_by_distance(result, x, x[["$north$", "east"]], ax=ax)


@pytest.mark.usefixtures("ax")
def test_axes_take_names_and_dates_from_a_frame(model):
    result, days = cross_validate(model, 3), pd.Series(pd.date_range("2024-01-01", periods=14), name="day")
    frame = pd.DataFrame(model.train_inputs[0].numpy(), columns=["east", "north"])
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in plots.panel(result, frame)[1, 1:]] == [("east", "north")] * 2
    assert (
        plots.residual_map(result, days).get_xlabel()
        == plots.fold_map(None, days, groups=[0, 1] * 7).get_xlabel()
        == "day"
    )
    assert plots.error_by_distance(result, days, days + pd.Timedelta(days=9)).collections[0].get_offsets()[0, 0] == 1


@pytest.mark.usefixtures("ax")
def test_a_panel_of_many_rows_shows_what_it_can():
    x = torch.cartesian_prod(torch.arange(110.0), torch.arange(100.0)) / 100
    result = cross_validate(make_gp(xy=(x, torch.randn(len(x)))), Folds.blocks(x, 0.2), neighbors=3)
    axes = plots.panel(result, x)
    assert axes[1, 0].get_title() == "χ² test of each fold"
    close(np.asarray(axes[1, 1].images[0].get_array()).T.copy(), result.residuals.view(110, 100))
    assert all(len(marks.get_offsets()) <= 10_000 for ax in axes.flat for marks in ax.collections)


def offsets(ax, label):
    (marks,) = (own for own in ax.collections if own.get_label() == label)
    return np.asarray(marks.get_offsets())


@pytest.mark.usefixtures("ax")
def test_forecasts_show_the_whole_series_in_the_users_units_after_pickling():
    days = pd.date_range("2024-01-01", periods=40)
    model = make_gp(xy=(torch.arange(40.0)[:, None], torch.randn(40)))
    result = cross_validate(model, Folds.forecasts(days, pd.Timedelta(days=5), 3)).unstandardize(400, 20)
    ax = plots.forecasts(pickle.loads(pickle.dumps(result)), days, level=0.6826894921370859)
    close(offsets(ax, "observed")[:, 1], 400 + 20 * model.train_targets)
    close(np.concatenate([line.get_ydata() for line in ax.lines]), result.mean)
    close(ax.collections[1].get_paths()[0].vertices[:, 1].max(), (result.mean + result.variance.sqrt())[:5].max())
    assert len(offsets(ax, "outside it")) == (result.standardized().abs() > 1).sum()
    with pytest.raises(ValueError, match="39 rows"):
        plots.forecasts(result, days[1:])


@pytest.mark.usefixtures("ax")
def test_forecasts_of_a_panel_get_a_bar_for_each_row():
    time = np.arange(42) // 3
    result = cross_validate(make_gp(42), Folds.forecasts(time, 2, 3))
    close(offsets(plots.forecasts(result, time), "predicted")[:, 1], result.mean)


@pytest.mark.usefixtures("ax")
def test_a_ranking_runs_from_the_best(model):
    ranking = compare({r"$\broken{$": cross_validate(model), "trend": cross_validate(model, trend="quadratic")})
    ax = plots.ranking(ranking)
    ax.figure.canvas.draw()
    close(np.asarray(ax.collections[-1].get_offsets())[:, 0], ranking.to_frame()["difference"].tolist())


@pytest.mark.usefixtures("ax")
def test_one_fold_has_three_kinds_of_row():
    x = np.random.default_rng(0).random((80, 2))
    folds = Folds.clusters(x, 4).buffered(x, 0.2)
    ax = plots.fold_map(folds, x, fold=2)
    train, test = list(folds.split())[2]
    close(offsets(ax, "training"), x[train])
    close(offsets(ax, "test"), x[test])
    close(offsets(ax, "buffer (not used)"), x[np.setdiff1d(folds.removed(2), test)])
    with pytest.raises(IndexError, match="no fold 4"):
        plots.fold_map(folds, x, fold=4)


def test_a_series_shows_its_training_windows_and_unscored_rows(ax):
    windows, unscored, *_ = plots.fold_map(Folds.forecasts(range(30), 4, 2, window=9), range(30), ax=ax).collections
    assert np.array(windows.get_segments()).tolist() == [[[13, 0], [21, 0]], [[17, 1], [25, 1]]]
    assert unscored.get_offsets()[:, 0].tolist() == list(range(22))


def test_stations_with_many_readings_stay_marks(ax):
    station = np.arange(12_000) % 40
    plots.fold_map(station % 5, np.random.default_rng(0).random((40, 2))[station], ax=ax)
    assert not ax.images
    assert sum(len(marks.get_offsets()) for marks in ax.collections) == 40


@pytest.mark.usefixtures("ax")
def test_a_panel_of_many_columns_picks_those_that_tell():
    frame = pd.DataFrame(torch.rand(300, 6).numpy(), columns=list("abcdef"))
    x = torch.tensor(frame.to_numpy())
    y = 4 * (x[:, 4] - 0.5).abs() + 2 * x[:, 1] ** 3 * torch.randn(300)
    axes = plots.panel(cross_validate(make_gp(xy=(x[:, :1], y))), frame)
    assert {ax.get_xlabel() for ax in axes[1, 1:]} == {"e", "b"}


@pytest.mark.usefixtures("ax")
def test_the_legend_of_distances_covers_no_point(model):
    ax = plots.error_by_distance(cross_validate(model), model.train_inputs[0], torch.rand(9, 2))
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


@pytest.mark.slow
@pytest.mark.usefixtures("ax")
@pytest.mark.parametrize(
    ("kind", "first"), [("bernoulli", "Reliability"), ("poisson", "Held-out"), ("gaussian", "Held")]
)
def test_a_panel_suits_the_likelihood(kind, first):
    model, case = make_case(kind)
    axes = plots.panel(cross_validate(model, 4, **case), case["data"][0])
    axes[0, 0].figure.canvas.draw()
    assert axes[0, 0].get_title().startswith(first)
    assert all(ax.has_data() for ax in axes.flat)


def test_reliability_equals_scikit_learn(model, ax):
    classifier, case = make_case("bernoulli", 200)
    result = cross_validate(classifier, 4, **case)
    predicted, observed = plots.reliability(result, bins=1, ax=ax).lines[1].get_data()
    close([*observed, *predicted], [result.target.mean(), result.mean.mean()])
    drawn = plots.reliability(result, bins=4).lines[1].get_data()
    close(
        np.array(drawn[::-1]),
        np.array(calibration_curve(result.target, result.mean, n_bins=4, strategy="quantile")),
        0.03,
    )
    with pytest.raises(ValueError, match="is for classes"):
        plots.reliability(cross_validate(model))
    with pytest.raises(ValueError, match="plots.reliability"):
        plots.coverage(result)


def test_the_size_of_the_errors_joins_the_panel_when_the_noise_is_uneven():
    x, y = uneven(300)
    result = fit(unfitted_gp(x, y)).cross_validate()
    assert plots.panel(result)[1, 0].get_title() == "Size of the errors"
    ax = plots.error_size(result)
    line = ax.lines[1].get_xydata()
    order = x[:, 1].argsort().view(10, 30)
    assert ax.get_xlabel() == "input 1"
    assert plots.residual_map(result, x[:, :2]).get_ylabel() == "Input 1"
    close(line[-1, 1], result.standardized()[order[-1]].square().mean().sqrt(), 0.05)
    assert line[-1, 1] > 3 * line[0, 1]
    assert plots.error_size(result, "prediction").get_xlabel() == "prediction"
    with pytest.raises(ValueError, match="one of the 2 input columns"):
        plots.error_size(result, 2)


@pytest.mark.slow
def test_plots_of_three_classes():
    model, labels = dirichlet()
    result = fit(model).cross_validate(5)
    counts = [int(text.get_text()) for text in plots.confusion(result).texts]
    assert counts == confusion_matrix(labels, result.probabilities.argmax(1)).ravel().tolist()
    assert len(plots.reliability(result).get_legend().texts) == 3
    assert plots.panel(result, model.train_inputs[0])[0, 1].get_title() == "Confusion between classes"


def test_the_label_of_a_profile_stays_text():
    ax = plots.criterion_profile(make_gp(), "likelihood.noise", [0.1, 0.2], label="_from $5 to $6")
    assert [text.get_text() for text in ax.get_legend().texts] == [r"_from \$5 to \$6"]


def band_of(ax):
    (band,) = (own for own in ax.collections if "95%" in own.get_label())
    return band.get_paths()[0].vertices


@pytest.mark.usefixtures("ax")
def test_the_band_of_the_coverage_holds_a_right_model_and_widens_for_shared_errors():
    site = torch.arange(120) // 6
    model = make_gp(xy=(torch.rand(20, 2)[site] + 0.003 * torch.randn(120, 2), torch.zeros(120)))
    model.likelihood.noise, model.covar_module.base_kernel.lengthscale = 1e-3, 0.1
    model.set_train_data(targets=model.likelihood(model(*model.train_inputs)).sample())
    margins = []
    for folds in ("loo", site):
        ax = plots.coverage(cross_validate(model, folds))
        band = band_of(ax)
        margins.append(band[np.isclose(band[:, 0], 0.5), 1].max() - 0.5)
        assert abs(ax.lines[1].get_ydata()[100] - 0.5) < margins[-1]
    assert 0.98 / 120**0.5 < margins[0] < margins[1] / 1.5  # Even single rows err together a little.
    assert margins[1] == pytest.approx(0.98 / 20**0.5, rel=0.2)


@pytest.mark.usefixtures("ax")
def test_along_one_input_the_panel_shows_the_means_and_their_intervals():
    x = torch.linspace(0, 1, 20)[:, None]
    result = cross_validate(make_gp(xy=(x, torch.randn(20))), torch.arange(20) // 5)
    along, *_, residuals, _ = plots.panel(result, x).ravel()
    close(np.concatenate([line.get_xydata() for line in along.lines]), torch.cat([x, result.mean[:, None]], 1))
    close(band_of(residuals)[:, 1].max(), (result.interval()[1] - result.mean).max())


@pytest.mark.usefixtures("ax")
def test_panels_that_share_their_scales_show_both_plots(model):
    x = model.train_inputs[0]
    results = [cross_validate(model, PARTITION).unstandardize(0, scale) for scale in (10, 1)]
    alone = plots.error_by_distance(results[0], 5 * x)
    left, right = pyplot.subplots(1, 2, sharex=True, sharey=True)[1]
    plots.error_by_distance(results[0], 5 * x, ax=left)
    plots.error_by_distance(results[1], x, ax=right)
    assert (right.get_xlim(), right.get_ylim()) == (alone.get_xlim(), alone.get_ylim())


def test_overlaid_profiles_name_their_own_criteria(model, ax):
    profile = partial(plots.criterion_profile, model, "covar_module.outputscale", [1.0, 2.0], PARTITION, ax=ax)
    assert profile("crps").get_ylabel() == "crps (negated, so larger is better)"
    assert profile("log", label="sites").get_ylabel() == "Score (larger is better)"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["crps", "sites (log)"]


@pytest.mark.usefixtures("ax")
def test_the_legend_of_folds_names_every_kind_of_mark_and_no_colour_twice():
    ax = plots.fold_map(Folds([[i] for i in range(12)], 14), torch.rand(14, 2))
    assert ax.get_legend().get_texts()[-1].get_text() == "never scored"
    assert len({tuple(own.get_facecolor()[0]) for own in ax.collections}) == 13
    ax = plots.fold_map(Folds.forecasts(np.arange(14), 2, 3), np.arange(14))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["training", "never scored", "scored"]
