import re

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, cross_validate
from gpytorch_mfcv.results.scores.table import format_like

from ..helpers import close, make_multitask, sampled_gp, with_values, words

NAMES = np.array([f"site {i % 20}" for i in range(200)])


def field(draws=()):
    return sampled_gp(torch.rand(200, 2), with_values(kernels.MaternKernel(), lengthscale=0.4), draws=draws)


def said(model, y, folds=NAMES, **options):
    model.set_train_data(targets=y)
    summary = cross_validate(model, folds, **options).summary()
    return list(summary.flags), summary.advice


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbors": 30}])
@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda y: y, None),
        (lambda y: 2 * y, "too_narrow"),
        (lambda y: y / 2, "too_wide"),
        (lambda y: y + 1.5 * (torch.arange(200) == 47), "outlying_folds"),
        (lambda y: y + 0.7 * torch.tensor(NAMES == "site 7"), "outlying_folds"),
    ],
)
def test_each_trouble_is_told_from_the_others(change, word, options):
    right = 0
    for _ in range(10):
        model = field()
        words, advice = said(model, change(model.train_targets), **options)
        right += words == ([word] if word else []) and (word != "outlying_folds" or "'site 7'" in advice)
    assert right >= 8


def test_a_bias_is_given_with_its_sign():
    time = torch.arange(300.0)[:, None]
    model = sampled_gp(time, with_values(kernels.PeriodicKernel(), period_length=12.0))
    y = model.train_targets + 0.25 * (time[:, 0] >= 240)
    words, advice = said(model, y, Folds.forecasts(time, 12, gap=48))
    result = cross_validate(model, Folds.forecasts(time, 12, gap=48))
    close(result.summary().bias, (result.mean - result.target).mean())
    assert words == ["bias"]
    assert "too low" in advice


def test_a_model_without_skill_is_called_so():
    model = sampled_gp(torch.rand(200, 2), with_values(kernels.RBFKernel(), lengthscale=1e-4))
    assert said(model, model.train_targets)[0] == ["no_skill"]


def test_the_advice_opens_the_text_and_the_page_and_labels_stay_text():
    model = field()
    model.train_targets[3] += 3
    summary = cross_validate(model, [f"<b>{name}\x1b" for name in NAMES]).summary()
    assert "row 3" in summary.advice
    assert words(summary).startswith(words(summary.advice))
    assert "\x1b" not in summary.advice
    opening = summary._repr_html_().split("</p>")[0]
    assert "&lt;b&gt;site 3" in opening
    assert "rgba" in opening


def test_members_and_tasks_are_named():
    model = field(draws=(2,))
    model.train_targets[1] *= 3
    assert "[batch 1] The 95% intervals are too narrow on the whole" in cross_validate(model).summary().advice
    model = make_multitask(60)
    model.train_targets[:, 2] *= 10
    assert "task 2" in cross_validate(model).summary().advice


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 1e6, 1e13])
def test_the_errors_of_a_table_share_one_format(unit):
    line = repr(cross_validate(field()).unstandardize(0, unit).summary()).split("95% coverage\n")[1].split("\n")[0]
    cells = line.replace("+/-", "").split()
    errors = [*cells[:4], cells[6]]
    assert len({re.sub(r"^-?[\d,]+|\d(?=\d*(e|$))", "0", cell) for cell in errors}) == 1, line


def test_formats():
    assert list(map(format_like([137_200.4]), (137_200.4, 19_000.0, float("nan")))) == ["137,200", "19,000", "-"]
    assert list(map(format_like([0.5]), (0.5, -1e-9))) == ["0.5000", "0.0000"]
