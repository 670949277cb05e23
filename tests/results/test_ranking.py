import io
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge

from gpytorch_mfcv import CVResult, Folds, compare, cross_validate, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.results.ranking import rows_in
from gpytorch_mfcv.results.result import evidence_of, held_out_of

from ..fitting.test_variational_fit import dirichlet
from ..helpers import GP, close, data, make_gp, make_multitask, sampled_gp, unfitted_gp, with_values, words
from ..support.test_round_trips import PublicOnly
from ..svgp import SVGP, Graded


@pytest.fixture
def results():
    true = sampled_gp(torch.rand(120, 2), with_values(kernels.MaternKernel(), lengthscale=0.3))

    def assessed(lengthscale):
        kernel = with_values(kernels.MaternKernel(), lengthscale=lengthscale)
        return cross_validate(GP(*true.train_inputs, true.train_targets, true.likelihood, true.mean_module, kernel))

    return {"rough": assessed(0.02), "true": assessed(0.3), "<near>$": assessed(0.29)}


@pytest.mark.parametrize("criterion", ["log", "pseudo", "mse", "crps"])
def test_each_row_is_a_comparison_with_the_best(results, criterion):
    ranking = compare(results, criterion)
    frame = ranking.to_frame()
    assert frame.index.tolist() == sorted(results, key=lambda name: -results[name].score(criterion))
    assert ranking.best == frame.index[0]
    for name, result in results.items():
        pair = result.compare(results[ranking.best], criterion)
        summary = result.summary()
        figures = (result.score(criterion), pair.difference, pair.standard_error, summary.rmse, summary.crps)
        close(frame.loc[name].tolist(), torch.stack([*figures, summary.coverage]))


def test_the_sentence_says_what_is_clear_and_names_stay_text(results):
    ranking = compare(results)
    assert ranking.criterion == "log"
    assert "is clearly better than 'rough', but these folds cannot tell it from" in words(ranking)
    assert "<near>" not in ranking._repr_html_()
    assert "&lt;near&gt;" in ranking._repr_html_()
    twin = PublicOnly(io.BytesIO(pickle.dumps(ranking))).load()
    assert repr(twin) == repr(ranking)
    assert twin.to_frame().equals(ranking.to_frame())


def test_one_model_one_fold_tasks_and_other_routes():
    model = make_multitask()
    assert "only model" in repr(compare({1: cross_validate(model)}))
    ranking = compare({"plain": cross_validate(model, [[0, 1]]), "trend": cross_validate(model, [[0, 1]], "constant")})
    assert "one fold cannot say" in repr(ranking)
    model = make_gp()
    assert "different routes" in repr(compare({"a": cross_validate(model), "b": cross_validate(model, neighbors=5)}))


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (lambda model: cross_validate(model, 3), "'odd'.*same folds"),
        (lambda model: cross_validate(make_gp()), "'odd'.*same targets"),
        (lambda model: cross_validate(make_gp(batch=(2,))), "'odd' is a batch"),
        (lambda model: model, "'odd' is a GP"),
    ],
)
def test_an_error_names_the_model(odd, message):
    model = make_gp()
    with pytest.raises((TypeError, ValueError), match=message):
        compare({"usual": cross_validate(model), "odd": odd(model)})


def test_bad_arguments(results):
    for call, message in [
        (lambda: compare({}), "no results"),
        (lambda: compare(list(results.values())), "dict"),
        (lambda: compare(results, "marginal"), "not a sum over folds"),
        (lambda: compare(results, "rmse"), "unknown criterion"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("criterion", ["log", "mse", "crps"])
def test_extra_fitted_numbers_are_allowed_for(criterion):
    true = sampled_gp(torch.rand(120, 2), with_values(kernels.MaternKernel(), lengthscale=0.3))
    rough = GP(
        *true.train_inputs,
        true.train_targets,
        true.likelihood,
        true.mean_module,
        with_values(kernels.MaternKernel(), lengthscale=0.05),
    )
    results = {"true": cross_validate(true, 20), "rough": cross_validate(rough, 20)}
    assert (compare(results, criterion).ties, compare(results, criterion).flags) == ((), ())
    true.register_parameter("many", torch.nn.Parameter(torch.zeros(200)))
    ranking = pickle.loads(pickle.dumps(compare(results | {"true": cross_validate(true, 20)}, criterion)))
    assert (ranking.best, ranking.ties, ranking.flags) == ("true", ("rough",), ("flattered",))
    assert "fitted.cross_validate(folds, refit=True)" in ranking.conclusion
    rough.register_parameter("many", torch.nn.Parameter(torch.zeros(200)))
    assert not compare({"true": cross_validate(true, 20), "rough": cross_validate(rough, 20)}, criterion).ties


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_tuning_on_the_folds_that_rank_counts_every_number():
    x = torch.rand(100, 3)
    y = torch.sin(4 * x[:, 0]) + (x[:, 1] > 0.5) + 0.2 * torch.randn(100)
    folds = Folds.blocks(x[:, :2], 0.34)
    plain, tuned = (fit(unfitted_gp(x, y, ard_num_dims=3), own, starts=1) for own in (None, folds))
    results = {
        "plain": plain.cross_validate(folds, refit=False),
        "tuned": pickle.loads(pickle.dumps(tuned.cross_validate(folds, refit=False))),
    }
    ranking = compare(results)
    independent = 100 * min(evidence_of(result).independent_share for result in results.values())
    assert (ranking.best, ranking.ties) == ("tuned", ("plain",))
    assert rows_in(ranking)["plain"]["allowance"] == pytest.approx(1.5 * 6 / independent)
    assert not rows_in(compare({"a": results["tuned"], "b": results["tuned"]}))["b"]["allowance"]


def test_more_models_widen_the_intervals(results):
    def interval(extra):
        row = rows_in(compare({"true": results["true"], "rough": results["rough"]} | extra))["rough"]
        return (row["high"] - row["difference"]) / row["standard_error"]

    assert interval(dict.fromkeys(range(6), results["rough"])) > 1.5 * interval({})


def test_a_steady_difference_of_rounding_is_a_tie(results):
    nudged = results["true"].unstandardize(0, 1)
    scores = held_out_of(results["true"]).predictive.log_density()
    held_out_of(nudged).predictive.log_density = lambda: scores + 1e-13
    assert compare({"a": results["true"], "b": nudged}).ties == ("a",)


def test_under_a_mask_it_says_which_score_is_which():
    model = make_gp(20)
    model.train_targets[::4] = torch.nan
    with settings.observation_nan_policy("mask"):
        result = cross_validate(model)
    ranking = compare({"gappy": result})
    close(result.score("log"), 0.75 * ranking.to_frame()["score"].item())
    assert "theirs are 0.75 times these" in ranking.notes[-1]


def test_models_without_a_shared_log_score_are_ranked_by_squared_error_and_a_note_says_so():
    x, y = data(100)
    rivals = {"line": Ridge(), "bayes": BayesianRidge()}
    results = {name: cross_validate(rival, data=(x, y)) for name, rival in rivals.items()}
    results["gp"] = fit(unfitted_gp(x, y), starts=1).cross_validate()
    ranking = pickle.loads(pickle.dumps(compare(results)))
    assert (ranking.criterion, ranking.best, ranking.ties) == ("mse", "gp", ())
    assert ranking.notes[0].endswith("share no log score: there is no variance for 'line'.")
    close(ranking.to_frame()["score"][list(results)].tolist(), [own.score("mse") for own in results.values()])
    assert "nan" not in repr(ranking)
    assert results["gp"].compare(results["line"]).criterion == "mse"
    assert results["gp"].compare(results["bayes"]).criterion == "log"
    for criterion in ("log", "crps", "pseudo"):
        with pytest.raises(ValueError, match=f"'line' cannot be ranked by '{criterion}'.*no variance"):
            compare(results, criterion)


@pytest.mark.slow
def test_a_density_is_not_ranked_against_a_probability():
    """Most counts are 0, where a narrow density is far above 1."""
    x = torch.rand(200, 1)
    rate = torch.where(x[:, 0] < 0.7, 1e-4, 2.0)
    y = torch.poisson(rate)
    counts = fit(SVGP(x[:5]), data=(x, y), likelihood=likelihoods.PoissonLikelihood(), starts=1)
    noise = likelihoods.FixedNoiseGaussianLikelihood(rate + rate**2)
    gaussian = GP(x, y, noise, means.ZeroMean(), with_values(kernels.LinearKernel(), variance=1e-4))
    results = {"poisson": counts.cross_validate(), "gaussian": cross_validate(gaussian)}
    shared, forced = compare(results), pickle.loads(pickle.dumps(compare(results, "log")))
    assert (shared.criterion, shared.best) == ("crps", "poisson")
    assert "that of 'poisson' is of a probability" in shared.notes[0]
    assert results["poisson"].compare(results["gaussian"]).criterion == "crps"
    assert rows_in(forced)["poisson"]["high"] + rows_in(forced)["poisson"]["allowance"] < 0
    assert (forced.best, forced.ties) == ("gaussian", ("poisson",))
    assert "cannot be set against that of 'poisson'" in forced.conclusion


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_classes_are_ranked_against_numbers_only_where_a_score_is_shared():
    x, y = data(60)
    two, three = (torch.bucketize(y, torch.tensor(edges)) for edges in ([0.0], [-0.5, 0.3]))

    def beside_a_regressor(labels, result):
        return compare({"classes": result, "numbers": GPRegressor(starts=1).fit(x, labels).cross_validate(3)})

    assert beside_a_regressor(two, cross_validate(LogisticRegression(), 3, data=(x, two))).criterion == "mse"
    graded = cross_validate(SVGP(x[:5]), 3, data=(x, three), likelihood=Graded())
    assert beside_a_regressor(three, graded).criterion == "crps"
    with pytest.raises(ValueError, match="compare classifiers with classifiers"):
        beside_a_regressor(three, GPClassifier(starts=1).fit(x, three).cross_validate(3))


def test_a_dirichlet_model_has_one_log_score_beside_any_classifier():
    model, labels = dirichlet()
    ours = cross_validate(model, 3)
    line = cross_validate(LogisticRegression(), 3, data=(model.train_inputs[0], labels))
    difference = ours.summary().log_score - line.summary().log_score
    close(ours.compare(line).difference, difference)
    scores = compare({"ours": ours, "line": line}).to_frame()["score"]
    close(scores["ours"] - scores["line"], difference)


def given(y, error, variance):
    return CVResult.from_predictions(y, 10, mean=y + error, variance=variance)


def test_it_says_when_the_criteria_disagree_sharply_and_following_that_changes_the_best():
    y, noise = 3 * torch.randn(2, 200)
    spike = torch.where(torch.arange(200) == 0, 1e4, 0.1)
    results = {"steady": given(y, noise / 3, 1.0), "wild": given(y, spike * noise / 3, spike**2)}
    ranking = compare(results)
    assert ranking.conclusion.startswith(
        "'wild' scores best and is clearly better than 'steady'. The criteria disagree"
    )
    assert 'rank by "mse"' in ranking.conclusion
    assert "Even the best" not in ranking.conclusion
    assert "'wild' is no better than a baseline" in ranking.conclusion
    by_error = compare(results, "mse")
    assert by_error.best == "steady"
    assert "its log score is" in by_error.conclusion
    assert "disagree" not in compare({"a": given(y, noise / 3, 1.0), "b": given(y, noise / 3.3, 3.0)}).conclusion


def test_no_model_is_said_to_have_skill_only_if_none_has():
    y, noise = torch.randn(2, 200)
    useless = {"a": given(y, 2 * noise, 4.0), "b": given(y, 3 * noise, 9.0)}
    assert compare(useless).conclusion.startswith("Even the best")
    mixed = compare(useless | {"overconfident": given(y, noise / 2, 0.01)})
    assert (mixed.best, mixed.flags) == ("a", ("no_skill",))
    assert "Even the best" not in mixed.conclusion


@pytest.mark.parametrize("criterion", ["log", "mse", "crps"])
def test_a_gp_at_fixed_hyperparameters_owes_a_rival_an_allowance_which_is_larger_in_forecasts(criterion):
    x, y = data(100)
    fitted = fit(unfitted_gp(x, y), starts=1)
    for folds, factor in ((Folds(10, 100), 1), (Folds.forecasts(range(100), 10), 1.5)):
        results = {
            "gp": fitted.cross_validate(folds, refit=False),
            "line": cross_validate(BayesianRidge(), folds, data=(x, y)),
        }
        share = min(evidence_of(result).independent_share for result in results.values())
        nats = factor * 1.5 * 4 / (share * len(results["gp"].index))
        expected = {"log": nats, "mse": -np.expm1(-2 * nats), "crps": -np.expm1(-nats)}[criterion]
        row = rows_in(compare(results, criterion))["line"]
        assert row["allowance"] == pytest.approx(expected * (1 if criterion == "log" else -row["score"]))


def test_folds_that_may_err_together_by_any_amount_get_twice_the_variance():
    y, first, second = torch.randn(3, 200)
    results = [given(y, error, 1.0) for error in (first, second)]
    by_fold = [result.scores("fold")["log_score"] for result in results]
    close(results[0].compare(results[1]).standard_error, 2**0.5 * (by_fold[0] - by_fold[1]).sem())
