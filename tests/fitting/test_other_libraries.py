"""Whatever scikit-learn takes is assessed as scikit-learn would, and predictions go to their own rows and classes."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn import compose, dummy, ensemble, linear_model, model_selection, preprocessing
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline

from gpytorch_mfcv import CVResult, Folds, compare, cross_validate, plots

from ..helpers import close

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.random((45, 2)), columns=["a", "b"], index=RANDOM.permutation(45) + 100)
Y = 10 * X["a"] + RANDOM.normal(size=45)
FOLDS = Folds(3, 45)
BAYES = make_pipeline(preprocessing.StandardScaler(), "passthrough", linear_model.BayesianRidge())


class Network(linear_model.Ridge):
    """Like skorch's regressor, it has predict_proba, and needs its targets as a column of float32."""

    def fit(self, X, y):
        assert (y.dtype, y.shape[1:]) == (np.float32, (1,))
        return super().fit(X, y)

    def predict_proba(self, X):
        return self.predict(X)


@pytest.mark.parametrize(
    ("rival", "y", "method"),
    [
        (ensemble.StackingRegressor([("line", linear_model.Ridge())]), Y, "predict"),
        (ensemble.StackingClassifier([("line", linear_model.LogisticRegression())]), Y > 5, "predict_proba"),
        (
            model_selection.GridSearchCV(linear_model.SGDClassifier(random_state=0), {"loss": ["log_loss"]}),
            Y > 5,
            "predict_proba",
        ),
        (Network(), Y.to_numpy("f4")[:, None], "predict"),
    ],
)
def test_a_rival_predicts_as_in_scikit_learn(rival, y, method):
    result = cross_validate(rival, FOLDS, data=(X, y))
    for train, test in FOLDS.split():
        expected = getattr(sklearn.clone(rival).fit(X.iloc[train], np.asarray(y)[train]), method)(X.iloc[test])
        close(result.mean[test], expected.reshape(len(test), -1)[:, -1], 1e-6)


@pytest.mark.parametrize("is_routed", [False, True])
def test_deviations_pass_through_pipelines_and_searches(is_routed):
    search = model_selection.GridSearchCV(BAYES, {"bayesianridge__max_iter": [300]}, cv=2)
    expected = cross_validate(BAYES, FOLDS, data=(X, Y)).variance
    with sklearn.config_context(enable_metadata_routing=is_routed):
        for rival in (BAYES, search, make_pipeline(preprocessing.MinMaxScaler(), search)):
            close(cross_validate(rival, FOLDS, data=(X, Y)).variance, expected, 1e-8)


def test_routing_gives_the_groups_to_a_search_that_asks_for_them():
    groups = np.arange(45) // 5
    search = model_selection.GridSearchCV(linear_model.Ridge(), {"alpha": [0.01, 1]}, cv=model_selection.GroupKFold(2))
    with sklearn.config_context(enable_metadata_routing=True):
        result = cross_validate(search, 3, groups=groups, data=(X, Y))
        close(result.mean, model_selection.cross_val_predict(search, X, Y, cv=result.folds, params={"groups": groups}))


@pytest.mark.parametrize("is_normalised", [False, True])
def test_the_noise_of_scikit_learns_gp_counts_however_it_is_given(is_normalised):
    options = {"optimizer": None, "normalize_y": is_normalised}
    by_alpha = GaussianProcessRegressor(kernels.RBF(), alpha=0.3, **options)
    by_kernel = GaussianProcessRegressor(kernels.RBF() + kernels.WhiteKernel(0.3), **options)
    close(*(cross_validate(rival, FOLDS, data=(X, Y)).variance for rival in (by_alpha, by_kernel)), 1e-6)


def test_jobs_get_the_configuration_of_scikit_learn():
    by_name = compose.make_column_transformer(("passthrough", ["a"]))
    rival = make_pipeline(preprocessing.StandardScaler(), by_name, linear_model.Ridge())
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config("threading"):
        close(*(cross_validate(rival, FOLDS, data=(X, Y), n_jobs=jobs).mean for jobs in (1, 2)))


def test_targets_that_went_through_float32_are_the_same_and_others_are_not():
    def assessed(y):
        return cross_validate(linear_model.Ridge(), FOLDS, data=(X, y))

    assert compare({"single": assessed(Y.astype("f4")), "double": assessed(Y)}).ties
    with pytest.raises(ValueError, match="same targets"):
        compare({"shifted": assessed(Y + 1e-5), "double": assessed(Y)})


def test_a_stored_result_holds_no_input_and_finds_what_it_found():
    table = X.assign(account=RANDOM.integers(10**8, 10**9, 45))
    rival = make_pipeline(compose.make_column_transformer(("passthrough", ["a"])), linear_model.BayesianRidge())
    result = cross_validate(rival, FOLDS, data=(table, Y))
    stored = pickle.dumps(result)
    assert not any(cell.tobytes() in stored for cell in table.to_numpy(float).flat)
    assert str(pickle.loads(stored).summary().details()) == str(result.summary().details())
    assert plots.error_size(pickle.loads(stored), against="b").get_xlabel() == "rank of b"


def test_one_long_cell_costs_a_rival_no_memory():
    notes = pd.DataFrame({"note": ["x" * 5000, *map("note {}".format, range(1999))]})
    tracemalloc.start()
    cross_validate(dummy.DummyRegressor(), 2, data=(notes, np.arange(2000.0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


TARGET = np.array(["churn", "stay", "stay"] * 15)
CHURN = np.where(TARGET == "churn", 0.9, 0.2)


@pytest.mark.parametrize(
    "probabilities",
    [
        1 - CHURN,
        pd.Series(CHURN, name="churn"),
        pd.Series(1 - CHURN, name="probability"),
        pl.DataFrame({"churn": CHURN}),
        pd.DataFrame({"stay": 1 - CHURN}),
        pd.DataFrame({"stay": 1 - CHURN, "churn": CHURN}),
        pd.DataFrame({"p_churn": CHURN, "p_stay": 1 - CHURN}),
        pd.DataFrame({"upgrade": 0 * CHURN, "stay": 1 - CHURN, "churn": CHURN}),
    ],
)
def test_probabilities_go_to_the_class_that_they_are_named_after(probabilities):
    close(CVResult.from_predictions(TARGET, 3, probabilities=probabilities).probabilities[:, 0], CHURN)


@pytest.mark.parametrize("columns", [{"p_churn": CHURN}, {"P(stay)": 1 - CHURN, "P(churn)": CHURN}])
def test_a_name_that_contradicts_its_position_is_refused(columns):
    with pytest.raises(ValueError, match="name each column after its class"):
        CVResult.from_predictions(TARGET, 3, probabilities=pd.DataFrame(columns))


def test_probabilities_with_two_decimals_are_taken_and_sum_to_one():
    table = RANDOM.dirichlet(np.ones(10), 150).round(2)
    result = CVResult.from_predictions(np.arange(150) % 10, 5, probabilities=table)
    close(result.probabilities, table / table.sum(1, keepdims=True))


@pytest.mark.parametrize("folds", [FOLDS, Folds.kfold(45, 3, repeats=2), Folds.forecasts(range(45), 10, k=3, step=5)])
def test_predictions_that_were_collected_by_fold_go_by_their_index(folds):
    by_label = pd.concat([Y.iloc[test] + j for j, test in enumerate(folds)])
    by_position = by_label.set_axis(np.concatenate(list(folds)))
    for target, mean in ((Y, by_label), (Y, by_position), (Y.to_numpy(), by_position)):
        result = CVResult.from_predictions(target, folds, mean=mean)
        close(-result.residuals, result.fold.double())


def test_an_index_that_may_have_been_reset_is_refused():
    shuffled = Y.set_axis(Y.index - 100)
    for target, mean in ((shuffled, pd.Series(Y.to_numpy())), (Y.to_numpy(), shuffled)):
        with pytest.raises(ValueError, match="index of mean.*to_numpy"):
            CVResult.from_predictions(target, FOLDS, mean=mean)
