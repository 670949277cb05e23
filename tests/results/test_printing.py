"""What a summary and a ranking print at first, and what they keep for a reader who asks."""

import html
import pickle
import re

import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from scipy import stats
from sklearn.dummy import DummyRegressor

from gpytorch_mfcv import CVResult, compare, cross_validate, fold_residuals
from gpytorch_mfcv.results.scores.figures import figure_named
from gpytorch_mfcv.results.scores.table import percent, wrapped

from ..helpers import make_multitask, words
from .test_advice import field

VERDICT, WORST, WHOLE = "of the predicted size?", "Worst folds", "Overall chi-square test"


def shown(report):
    return {title for title in (VERDICT, WORST, WHOLE) if title in str(report)}


def independent(targets, folds):
    """Assess standard normal predictions, whose errors are the targets."""
    targets = torch.as_tensor(targets)
    return fold_residuals(MultivariateNormal(0 * targets, torch.eye(len(targets))), targets, folds)


def normal_scores(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def row_of(report, test):
    return next(words(line) for line in str(report).splitlines() if line.strip().startswith(test))


def test_a_healthy_summary_is_short_and_names_where_the_rest_is():
    summary = cross_validate(field()).summary()
    assert not summary.flags
    assert len(str(summary).split()) < 140
    assert not shown(summary)
    assert not shown(summary._repr_html_())
    assert ".details()" in str(summary)
    assert shown(summary.details()) == shown(summary.details()._repr_html_()) == {VERDICT, WORST, WHOLE}
    assert len(summary.worst_folds) == 5


def test_the_worst_folds_are_printed_on_request():
    result = cross_validate(field())
    assert shown(result.summary(worst=5)) == {WORST}
    assert WORST not in shown(result.summary(worst=0).details())


def test_a_finding_brings_the_tables_that_it_points_at():
    model = field()
    model.train_targets[3] += 3
    assert shown(cross_validate(model).summary()) == {VERDICT, WORST}
    for factor, flag in [(3, "too_narrow"), (0.3, "too_wide")]:
        model = field()
        model.train_targets.mul_(factor)
        summary = cross_validate(model).summary()
        assert flag in summary.flags
        assert shown(summary) == {VERDICT}
        assert "found nothing wrong" not in str(summary.details())


def test_definitions_are_in_the_details_and_in_tooltips():
    result = cross_validate(field())
    definition = figure_named("crps").definition
    for report in (result.summary(), compare({"one": result, "two": result})):
        assert definition not in words(report)
        assert definition in words(report.details())
        assert f'<abbr title="{html.escape(definition)}">CRPS</abbr>' in report._repr_html_()
        again = pickle.loads(pickle.dumps(report))
        assert (str(again), str(again.details())) == (str(report), str(report.details()))
    assert "The baseline predicts the mean of the training rows." in words(result.summary().details())


def test_the_details_say_what_coverage_a_right_model_would_give():
    # Of 400 independent values, the share inside has a standard deviation of 1.1 points.
    summary = independent(normal_scores(400), np.arange(400) % 10).summary()
    assert "a right model would give about 92.8% to 97.2%." in words(summary.details())


def test_a_ranking_keeps_its_notes_on_the_method_for_the_details():
    model = field()
    data = (model.train_inputs[0].numpy(), model.train_targets.numpy())
    ranking = compare({"gp": cross_validate(model, 5), "mean": cross_validate(DummyRegressor(), 5, data=data)})
    for report in (ranking, pickle.loads(pickle.dumps(ranking))):
        assert len(str(report).split()) < 140
        assert "different routes" in words(report)
        for note in ("needs no such allowance", "fitted again in each fold"):
            assert note not in words(report)
            assert note in words(report.details())
            assert note in " ".join(report.notes)


def test_prose_fits_a_terminal():
    model = field()
    model.train_targets[3] += 3
    result = cross_validate(model)
    rival = CVResult.from_predictions(model.train_targets, result.folds, mean=result.mean + 1)
    for report in (result.summary(), rival.summary(), compare({"ours": result, "rival": rival})):
        assert max(map(len, f"{report}\n{report.details()}".splitlines())) <= 80


def test_a_number_stays_on_the_line_of_its_standard_error():
    assert wrapped("x" * 74 + " 1.50 +/- 0.25 held-out") == "x" * 74 + "\n1.50 +/- 0.25 held-out"


def test_a_bad_fold_is_not_blamed_on_the_ratio_of_all_values():
    targets = np.r_[normal_scores(200), 3.0, -3.0, 3.0, -3.0]
    summary = independent(targets, np.r_[np.arange(200) % 10, [10] * 4]).summary()
    assert summary.verdict == "errors too large"
    assert re.fullmatch(r"all values 1\.07\d 0\.0\d+ within chance", row_of(summary, "all values"))
    assert row_of(summary, "worst fold") == "worst fold, whitened 3.000 <0.001 errors too large, by 200%"


@pytest.mark.parametrize(
    ("factor", "outcome"),
    [(1.07, "errors too large, by 7%"), (0.9, "errors too small, by 10%"), (1.02, "near enough")],
)
def test_a_ratio_near_1_comes_with_the_reason_for_its_outcome(factor, outcome):
    count = 40_000
    targets = factor * np.random.default_rng(0).permutation(normal_scores(count))
    folds = np.arange(count) % 200
    result = CVResult.from_predictions(targets, folds, mean=0 * targets, variance=np.ones(count))
    assert row_of(result.summary().details(), "all values").endswith(outcome)


def test_small_errors_that_miss_their_intervals_are_not_called_too_small():
    targets = np.where(np.arange(400) % 13, 0.1, 2.1) * (-1.0) ** np.arange(400)
    summary = independent(targets, np.arange(400) % 10).summary()
    assert summary.verdict == "consistent"
    assert row_of(summary.details(), "all values").endswith("small, but so is the coverage")


def test_each_task_has_its_row_and_they_share_the_worst_fold():
    text = str(cross_validate(make_multitask(60)).summary().details())
    assert re.findall(r"task \d: all values|worst fold, whitened(?=  )", text) == [
        *(f"task {task}: all values" for task in range(3)),
        "worst fold, whitened",
    ]


def test_a_fold_whose_rows_miss_together_is_named_although_it_passes_once_whitened():
    folds = np.arange(200) // 20
    targets = torch.tensor(
        np.repeat([0.5, -1.6, 1.7, 0.3, -1.5, 3.6, 1.8, -0.6, 1.4, -1.7], 20) + 0.1 * np.tile(normal_scores(20), 10)
    )
    covariance = torch.tensor(0.99 * (folds[:, None] == folds) + 0.01 * np.eye(200))
    summary = fold_residuals(MultivariateNormal(torch.zeros(200), covariance), targets, folds).summary()
    assert re.search(r"on the whole.* Fold '5' alone has 20 of the 2\d misses, with errors 3.6 times", summary.advice)
    assert row_of(summary, "each fold") == "each fold 0.32 to 3.60 - 7 of 10 are above 1"
    assert row_of(summary, "worst fold").endswith("within chance")
    assert "Whitened errors are" in str(summary)


def test_a_share_below_the_whole_is_never_written_as_the_whole():
    assert list(map(percent, [0.9994, 0.9997, 1 - 1e-9, 1.0])) == ["99.9%", "99.97%", ">99.99%", "100.0%"]
