import io
import pickle

import pytest
import torch
from gpytorch import kernels, settings

from gpytorch_mfcv import Folds, compare, cross_validate, fit
from gpytorch_mfcv.results.ranking import rows_in
from gpytorch_mfcv.results.result import evidence_of, held_out_of

from ..helpers import GP, close, make_gp, make_multitask, sampled_gp, unfitted_gp, with_values
from ..storage.test_round_trips import PublicOnly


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
    assert "is clearly better than 'rough', but these folds cannot tell it from" in repr(ranking)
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
    results = {"plain": plain.cross_validate(folds), "tuned": pickle.loads(pickle.dumps(tuned.cross_validate(folds)))}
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
