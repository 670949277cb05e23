"""Each exact method, forced in turn, against refitting; and the choice among them."""

import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import settings
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import Folds, cross_validate
from gpytorch_mfcv.exact import methods as exact
from gpytorch_mfcv.results.result import held_out_of

from .. import oracle
from ..helpers import (
    check_against_refit,
    close,
    figures_of,
    gradient,
    loss,
    make_gp,
    make_multitask,
    may_train_on_nothing,
    same_with_gradient,
)
from ..models.test_models import Autoregressive

ORDER = np.random.default_rng(0).permutation(14)
WINDOWS = {
    "expanding": [
        (ORDER[:k], ORDER[k + gap : k + gap + size]) for k, gap, size in [(9, 0, 3), (5, 1, 2), (6, 0, 1), (12, 1, 1)]
    ],
    "overlapping": [(ORDER[:k], ORDER[k : k + 3]) for k in (6, 7, 7, 8)],
    "sliding": [(ORDER[k : k + 6 + k % 2], ORDER[k + 7 : k + 9]) for k in range(0, 6)],
}
CASES = [(m, w) for m in exact.METHODS for w in WINDOWS if (m, w) != ("nested", "sliding")]
CRITERIA = ["pseudo", "marginal", "log", "crps"]


@pytest.fixture
def force(monkeypatch):
    return lambda method: monkeypatch.setattr(exact, "_costs", lambda *_: {method: 0})


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("kind", ["batch", "masked", "kronecker", "independent"])
@pytest.mark.parametrize(("method", "windows"), CASES)
def test_every_method_equals_refitting(method, windows, kind, trend, force, device):
    force(method)
    model, member = make_gp(batch=(2,)) if kind in ("batch", "masked") else make_multitask(tasks=2, kind=kind), ()
    if kind in ("batch", "masked"):
        model.set_train_data(targets=torch.randn(3, 2, 14), strict=False)
        model.train_targets[..., ORDER[[1, 13] if kind == "masked" else []]], member = torch.nan, (2, 1)
    with settings.observation_nan_policy("mask"):
        result, expected = check_against_refit(model, WINDOWS[windows], trend, member, criteria=CRITERIA)
        blend = loss(model, folds=WINDOWS[windows], trend=trend)[member]
    same_with_gradient(blend, expected.score("blend"), model.parameters())
    assert held_out_of(result).joint.method == method
    assert result.chi_square().dof == torch.linalg.matrix_rank(expected.operator, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
@pytest.mark.parametrize("method", ["nested", "direct"])
@pytest.mark.parametrize(
    "make",
    [lambda: make_gp(likelihood=Autoregressive()), lambda: SingleTaskGP(torch.rand(14, 2), 9 * torch.rand(14, 2))],
)
def test_units_latent_variances_summaries_and_storage(make, method, force):
    model, results = make(), []
    for name in (method, "precision"):
        force(name)
        results.append(pickle.loads(pickle.dumps(cross_validate(model, WINDOWS["expanding"][:3], "constant"))))
    for name, figures in figures_of(results[0]).items():
        close(figures, figures_of(results[1])[name])
    assert repr(results[0].summary()) == repr(results[1].summary())


@pytest.mark.parametrize("method", ["nested", "direct"])
def test_second_derivatives_and_lost_rank(method, force):
    force(method)
    model, folds = make_gp(), WINDOWS["expanding"]
    parameters = list(model.parameters())
    direction = torch.randn(sum(p.numel() for p in parameters))
    values = loss(model, folds=folds, trend="linear"), oracle.refit(model, folds, "linear").score("blend")
    close(*(gradient(gradient(value, parameters, create_graph=True) @ direction, parameters) for value in values))
    with pytest.raises(ValueError, match="loses rank without fold 1"):
        loss(model, folds=folds, trend="quadratic")


@pytest.mark.parametrize(("method", "options"), [("nested", {"gap": 2}), ("direct", {"max_train_size": 20})])
def test_the_cheap_method_is_chosen_and_holds_across_panels(method, options):
    model, folds = make_gp(600), Folds(TimeSeriesSplit(9, **options), 600)
    assert held_out_of(cross_validate(model, folds)).joint.method == method
    expected = oracle.refit(model, list(folds.split()), "constant")
    same_with_gradient(loss(model, folds=folds, trend="constant"), expected.score("blend"), model.parameters())
    close(cross_validate(model, folds, "constant").covariance(), expected.covariance)


def test_small_buffers_keep_to_the_precision():
    model = make_gp(600)
    assert (
        held_out_of(cross_validate(model, Folds("loo", 600).buffered(model.train_inputs[0], 0.03))).joint.method
        == "precision"
    )


@may_train_on_nothing
def test_one_step_forecasts_multiply_to_the_likelihood():
    result = cross_validate(make_gp(1500), [(range(i), [i]) for i in range(1500)])
    close(result.score(), result.score("marginal"))
