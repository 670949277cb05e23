"""Any scikit-learn estimator, and predictions from elsewhere, against a plain loop over the folds."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse, stats
from sklearn import metrics
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from gpytorch_mfcv import CVResult, Folds, cross_validate, fit, plots, predict
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..helpers import close, make_gp
from ..support.test_round_trips import PublicOnly

ROWS = 60
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"east": 5e5 + 1e3 * RANDOM.random(ROWS), "depth": RANDOM.random(ROWS)}, index=range(160, 100, -1))
Y = 1e5 + 300 * (np.sin(X["east"] / 200) + X["depth"] + 0.1 * RANDOM.normal(size=ROWS))
SITE = np.repeat(list("abcde"), [5, 10, 10, 15, 20])
KINDS = pd.cut(Y, 3, labels=["low", "middle", "high"]).astype(str)
DESIGNS = {
    "sites": Folds(SITE),
    "repeats": Folds.kfold(ROWS, 3, repeats=2),
    "buffered": Folds.blocks(X["east"], 250).buffered(X["east"], 50),
    "forecasts": Folds.forecasts(range(ROWS), 6, k=4, step=3, window=30),
    "some rows": Folds([[7, 3], [50]], ROWS),
}


def by_hand(estimator, folds, **options):
    """The predictions of each fold, sorted by row and then by fold."""
    rows, parts = [], []
    for train, test in folds.split():
        rows.append(test)
        parts.append(np.atleast_2d(clone(estimator).fit(X.iloc[train], Y.iloc[train]).predict(X.iloc[test], **options)))
    return np.hstack(parts)[:, np.argsort(np.concatenate(rows), kind="stable")]


def stored(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_pipeline_with_a_standard_deviation_is_fitted_to_each_folds_training_rows(design):
    folds = DESIGNS[design]
    pipeline = make_pipeline(StandardScaler(), make_pipeline(BayesianRidge()))
    mean, deviation = by_hand(pipeline, folds, return_std=True)
    given = CVResult.from_predictions(Y, folds, mean=mean, variance=deviation**2)
    for result in (cross_validate(pipeline, folds, data=(X, Y)), given):
        result = stored(result)
        y = Y.to_numpy()[result.index]
        close(result.mean, mean)
        close(result.score("log"), stats.norm.logpdf(y, mean, deviation).mean())
        close(result.interval(0.5)[1], stats.norm.ppf(0.75, mean, deviation))
        assert result.to_frame().index.tolist() == X.index[result.index.numpy()].tolist()
        assert "nan" not in repr(result.summary())
    assert not hasattr(pipeline[0], "mean_")


@pytest.mark.parametrize("design", DESIGNS)
def test_point_predictions_have_errors_and_skill_and_nothing_else(design):
    folds = DESIGNS[design]
    result = PublicOnly(io.BytesIO(pickle.dumps(cross_validate(Ridge(), folds, data=(X.to_numpy(), Y))))).load()
    close(result.mean, by_hand(Ridge(), folds)[0])
    summary = result.summary()
    close(summary.rmse, metrics.root_mean_squared_error(result.target, result.mean))
    assert summary.skill.isfinite()
    assert torch.stack([summary.log_score, summary.crps, summary.coverage]).isnan().all()
    assert summary.verdict is None
    assert "Unchecked: intervals" in summary.advice
    assert not any(
        word in repr(summary) + repr(result) for word in ("nan", "coverage", "log score", "kernel", "inside")
    )
    assert list(result.to_frame()) == ["row", "fold", "label", "target", "mean", "residual"]
    close(result.unstandardize(1.0, 2.0).summary().rmse, 2 * summary.rmse)


@pytest.mark.parametrize(
    "ask",
    [
        *(lambda result, name=name: result.score(name) for name in ("pseudo", "log", "crps", "joint", "marginal")),
        lambda result: result.variance,
        lambda result: result.latent_variance,
        *(CVResult.interval, CVResult.standardized, CVResult.covariance, CVResult.fold_chi_square),
        *(CVResult.scale_estimate, plots.qq, plots.coverage, plots.error_size),
    ],
)
def test_what_a_point_prediction_lacks_is_refused_by_name(ask):
    with pytest.raises(ValueError, match="point predictions, which have no variance"):
        ask(cross_validate(Ridge(), 3, data=(X, Y)))


@pytest.mark.parametrize(
    ("estimator", "y"),
    [(Ridge(), Y), (BayesianRidge(), Y), (make_pipeline(StandardScaler(), LogisticRegression()), KINDS)],
)
def test_the_plots_draw_what_there_is(estimator, y):
    result = cross_validate(estimator, DESIGNS["forecasts"], data=(X, y))
    drawn = [*plots.panel(result, X).flat, plots.error_by_distance(result, X), plots.forecasts(result, range(ROWS))]
    assert all(ax.has_data() for ax in drawn)
    assert ("interval" in drawn[0].get_title()) == isinstance(estimator, BayesianRidge)


@pytest.mark.parametrize(
    "form",
    [pl.from_pandas, torch.tensor, sparse.coo_matrix, lambda x: x.tolist()],
    ids=["polars", "tensor", "sparse", "list"],
)
def test_every_form_of_table(form):
    small = (X - X.mean()) / X.std()
    table = form(small if form is pl.from_pandas else small.to_numpy())
    result = cross_validate(Ridge(tol=1e-12), KFold(3), data=(table, torch.tensor(Y.to_numpy())[:, None]))
    close(result.mean, cross_validate(Ridge(), KFold(3), data=(small, Y.tolist())).mean)
    assert result.summary().skill > 0


def test_splitters_groups_and_precomputed_kernels_are_as_in_scikit_learn():
    gram = metrics.pairwise.rbf_kernel(X[["depth"]])
    estimator = KernelRidge(kernel="precomputed")
    result = cross_validate(estimator, GroupKFold(3), groups=SITE, data=(gram, Y))
    close(result.mean, cross_val_predict(estimator, gram, Y, groups=SITE, cv=GroupKFold(3)))


def test_a_table_with_text_dates_and_gaps_keeps_the_baseline_of_its_panel():
    table = pd.DataFrame({"shop": np.tile(list("abc"), 20), "day": pd.date_range("2024-01-01", periods=20).repeat(3)})
    table["price"] = X["depth"].where(X["depth"] > 0.2).to_numpy()
    encode = make_column_transformer((OneHotEncoder(sparse_output=False), ["shop"]), ("passthrough", ["price"]))
    pipeline = make_pipeline(encode, HistGradientBoostingRegressor(max_iter=3))
    y = 100 * np.tile([1, 5, 9], 20) + np.arange(60.0)
    result = cross_validate(pipeline, Folds.forecasts(table["day"], pd.Timedelta(days=2)), data=(table, y))
    assert result.summary().baseline == "the last value of the same series before each forecast"
    assert result.summary().advice.count("Try other inputs or another model.") == 1


def test_classes_keep_their_names_and_their_columns_where_a_fold_lacks_one():
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    result = stored(cross_validate(pipeline, StratifiedKFold(3), data=(X, KINDS)))
    expected = cross_val_predict(pipeline, X, KINDS, cv=StratifiedKFold(3), method="predict_proba")
    close(result.probabilities, expected)
    close(result.summary().log_score, -metrics.log_loss(KINDS, expected))
    assert result.to_frame()["class"].tolist() == KINDS.tolist()
    lacking = cross_validate(DecisionTreeClassifier(), KINDS, data=(X, KINDS))
    assert (lacking.probabilities[range(ROWS), lacking.target.long()] == 0).all()
    assert "probability of 0 in 60 of 60" in repr(lacking.summary())


@pytest.mark.slow
def test_jobs_give_the_same_result_and_a_bar_counts_the_folds(capsys):
    serial, parallel = (cross_validate(BayesianRidge(), 4, data=(X, Y), n_jobs=n, progress=True) for n in (None, 2))
    close(parallel.variance, serial.variance)
    assert capsys.readouterr().err.count("4/4") >= 2


@pytest.mark.parametrize("transform", [None, "log"])
def test_our_own_regressor_keeps_its_distribution_in_a_pipeline(transform):
    y = (Y - 99_000) ** 4
    own = GPRegressor(transform=transform, starts=1, calibration=None)
    cloned = stored(cross_validate(make_pipeline(StandardScaler(), own), 2, data=(X, y)))
    refitted = cross_validate(own.fit(X, y), 2, refit=True)
    for read in (lambda result: result.score("log"), lambda result: result.interval()[0], lambda result: result.mean):
        close(read(cloned), read(refitted), 1e-3)


def test_our_own_fitted_estimator_is_assessed_by_its_own_method():
    model = GPClassifier(starts=1).fit(X, KINDS)
    for options in ({}, {"refit": False}):
        ours, theirs = cross_validate(model, 2, groups=SITE, **options), model.cross_validate(2, groups=SITE, **options)
        assert repr(ours.summary()) == repr(theirs.summary())
        assert ("fitted again" in repr(ours.summary())) == (not options)


def test_a_standard_deviation_of_zero_is_no_distribution():
    result = cross_validate(DummyRegressor(), 3, data=(X, Y))
    assert result.summary().log_score.isnan()
    assert result.summary().skill.item() == pytest.approx(0, abs=1e-9)
    with pytest.warns(UserWarning, match="deviation of 0 was predicted in fold 4 .label e."):
        assert cross_validate(Unsound(deviation=0.0), SITE, data=(X, Y)).summary().crps.isnan()


def test_an_estimator_that_cannot_be_fitted_again_is_not_called_refitted():
    with pytest.warns(UserWarning, match="FrozenEstimator"):
        result = cross_validate(FrozenEstimator(Ridge().fit(X, Y)), 3, data=(X, Y))
    assert "was fitted again" not in repr(result.summary())


class Unsound(RegressorMixin, BaseEstimator):
    """It goes wrong in the fold of 20 rows."""

    def __init__(self, mean=0.0, deviation=1.0, lost=0, fails=False):
        self.mean, self.deviation, self.lost, self.fails = mean, deviation, lost, fails

    def fit(self, X, y):
        if self.fails and len(X) == 40:
            raise ZeroDivisionError("no rows of clay")
        return self

    def predict(self, X, return_std=False):
        mean, deviation, lost = (self.mean, self.deviation, self.lost) if len(X) == 20 else (0.0, 1.0, 0)
        return np.full(len(X) - lost, mean), np.full(len(X), deviation)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fails": True}, "ZeroDivisionError: no rows of clay"),
        ({"mean": np.nan}, "the mean is nan for row 40"),
        ({"deviation": -2.0}, "the variance is -4.0 for row 40"),
        ({"lost": 1}, "19 values of the mean, but 20"),
    ],
)
def test_a_failure_names_its_cause_and_its_fold(options, cause):
    with pytest.raises(ValueError, match=rf"Unsound failed in fold 4 \(label e\).*{cause}"):
        cross_validate(Unsound(**options), SITE, data=(X, Y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cross_validate(Ridge()), r"needs data=\(X, y\)"),
        (lambda: cross_validate(Ridge(), data=(X, Y[1:])), "60 rows and y has 59"),
        (lambda: cross_validate(Ridge(), data=(X, Y.mask(SITE == "b"))), "empty cell .NaN. in row 5"),
        (lambda: cross_validate(Ridge(), data=(X, X)), "one output"),
        (lambda: cross_validate(Ridge(), data=(X, KINDS)), "must hold numbers"),
        (lambda: cross_validate(SVC(), data=(X, KINDS)), "no predict_proba"),
        (lambda: cross_validate(StandardScaler(), data=(X, Y)), "no predict method"),
        (lambda: cross_validate(Ridge(), 3, "linear", data=(X, Y)), "trend="),
        (lambda: cross_validate(Ridge(), neighbors=5, data=(X, Y)), "neighbors="),
        (lambda: cross_validate(Ridge(), refit=False, data=(X, Y)), "drop refit="),
        (lambda: cross_validate(Ridge(), likelihood=make_gp().likelihood, data=(X, Y)), "likelihood="),
        (lambda: cross_validate(Ridge(), cv=3, data=(X, Y)), "give folds="),
        (lambda: cross_validate(Ridge(), n_jobs=0, data=(X, Y)), "n_jobs"),
        (lambda: cross_validate(Ridge(), [range(ROWS)], data=(X, Y)), "trains on no rows"),
        (lambda: cross_validate(GPRegressor()), "not fitted.*data="),
        (lambda: cross_validate(GPRegressor(starts=1).fit(X, Y), neighbors=5), "drop neighbors="),
        (lambda: fit(Ridge()), "expected a GPyTorch model"),
        (lambda: predict(Ridge(), X, None), "expected a GPyTorch model"),
        (lambda: Folds.matching(Ridge(), X), "expected a GPyTorch model"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_given_predictions_have_the_figures_of_the_model_that_made_them():
    model = make_gp(40)
    own = cross_validate(model, 5)
    given = CVResult.from_predictions(model.train_targets, 5, mean=own.mean, variance=own.variance)
    for name in ("rmse", "mae", "bias", "skill", "log_score", "crps", "coverage"):
        close(getattr(given.summary(), name), getattr(own.summary(), name))
    assert "its predictions were made elsewhere" in given.summary().advice
    close(CVResult.from_predictions(Y, 3, mean=Y + 1, variance=4).variance, [4] * ROWS)


def test_given_probabilities_are_matched_to_their_classes():
    table = pd.DataFrame(RANDOM.dirichlet([1, 1, 1], ROWS), columns=["low", "middle", "high"], index=X.index)
    expected = np.log([table.loc[row, kind] for row, kind in KINDS.items()]).mean()
    for given in (table, table[["high", "low", "middle"]].to_numpy()):
        close(CVResult.from_predictions(KINDS, 3, probabilities=given).score("log"), expected)
    wet = CVResult.from_predictions(Y > 1e5, 3, probabilities=table["low"])
    close(wet.summary().brier, metrics.brier_score_loss(Y > 1e5, table["low"]))
    unseen = CVResult.from_predictions([0, 2, 2, 0], 2, probabilities=table[:4].to_numpy())
    assert unseen.target.tolist() == [0, 2, 2, 0]


HALVES = np.full((ROWS, 2), 0.5)


@pytest.mark.parametrize(
    ("target", "given", "message"),
    [
        (Y, {}, "give mean="),
        (Y, {"variance": Y}, "give mean="),
        (Y, {"mean": Y, "probabilities": HALVES}, "give mean="),
        (Y, {"mean": Y[1:]}, "59 values of the mean, but 60"),
        (Y, {"mean": Y, "variance": np.ones(3)}, "3 values of the variance, but 60"),
        (Y, {"mean": Y, "variance": 1.0 - 2 * (SITE == "c")}, r"-1.0 for row 15 in fold 2 \(label c\).*positive"),
        (Y, {"mean": Y.mask(SITE == "b")}, r"nan for row 5 in fold 1"),
        (Y, {"mean": Y.rename(str)}, "index of mean is not that of target"),
        (Y, {"mean": KINDS}, "must hold numbers"),
        (Y, {"mean": X}, "one output"),
        (Y[1:], {"mean": Y[1:]}, "60 labels, but the data have 59 rows"),
        (KINDS, {"mean": Y}, "classes need probabilities"),
        (KINDS, {"probabilities": HALVES}, "2 columns, but target holds 3 classes"),
        (1 + (Y > 1e5), {"probabilities": np.full((ROWS, 3), 1 / 3)}, "3 columns, but target holds 2 classes"),
        (Y > 1e5, {"probabilities": 1.2 * HALVES}, "sum of the probabilities is 1.2 for row 0 in fold 0"),
        (Y > 1e5, {"probabilities": Y}, "from 0 to 1"),
    ],
)
def test_bad_predictions(target, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CVResult.from_predictions(target, SITE, **given)
