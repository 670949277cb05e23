"""The training objective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .folds.checks import warn_of_mistakes
from .folds.folds import Folds, as_folds, check_groups, freeze, is_splitter, read_groups, rows_of, takes_groups
from .folds.labels import Labels
from .models.inputs import tensor_inputs
from .models.keywords import check_keywords, check_params, check_positive, refuse
from .models.noise import add_noise, noise_alone, read_noise
from .models.observations import Observations
from .models.priors import log_priors
from .models.support import check_model, check_training
from .models.transforms import raw_inputs
from .models.trend import check_trend
from .results import criteria
from .results.result import CVResult
from .routes.base import Predictions
from .routes.exact.methods import exact
from .routes.neighbors.from_neighbors import FromNeighbors
from .routes.neighbors.problem import LocalProblem
from .routes.neighbors.search import Found, start_search
from .runtime.advice import warn
from .runtime.host import in_one_read
from .runtime.precision import full_precision
from .runtime.shadow import uncompiled
from .runtime.shards import ONE_PROCESS, Shards
from .structures.system import System


class MultiFoldCVLoss(ExactMarginalLogLikelihood):
    """Exact multiple-fold cross-validation, in place of ``ExactMarginalLogLikelihood``.

    Like every GPyTorch objective it is **maximised**: train on ``-mll(model(train_x), train_y)``.
    It gives one value for each batch member: the criterion per scored value plus, for the four log
    densities, the log priors and added loss terms per observation.

    Args:
        folds: Anything that :class:`Folds` takes. A number of folds follows the current number of rows.
        criterion: One of these, or a function from a :class:`CVResult` to a tensor, which is used as it is.

            * ``"pseudo"``: the log density of each fold given the other rows, summed.
            * ``"log"``: the log density of each held-out value on its own, summed.
            * ``"joint"``: the log density of all residuals together. **It is a poor fitting criterion**:
              it has no upper bound, and drifts to long lengthscales and huge variances.
            * ``"marginal"``: the likelihood or, with a trend, the restricted likelihood. It ignores the folds.
            * ``"mse"``: minus the squared error. It leaves the scale of the covariance open: see :func:`rescale`.
            * ``"crps"``: minus the continuous ranked probability score.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, a function of the inputs or a basis matrix,
            estimated again without each fold. The model does not learn the trend, so **predict with**
            ``predict(model, x, trend=...)``, **not with** ``model(x)``.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        probes: Estimate the gradient of a dense model from so many random vectors, fresh on each call. The value
            stays exact and the estimate is unbiased. Use it with Adam, **never with a line search**.
        neighbors: Predict each value from so many nearest rows, in time and memory linear in the rows. They stay
            fixed until :meth:`update_neighbors`, or new inputs or folds.
    """

    # The defaults of whatever a loss pickled by an earlier release lacks.
    _groups: tuple[Any, ...] | None = None
    probes: int | None = None
    neighbors: int | None = None
    _searched: tuple[Any, ...] | None = None

    def __init__(
        self,
        likelihood: Any,
        model: Any,
        folds: Any = None,
        criterion: str | Callable[[CVResult], Tensor] = "pseudo",
        trend: Any = None,
        *,
        groups: Any = None,
        probes: int | None = None,
        neighbors: int | None = None,
        **unknown: Any,
    ) -> None:
        refuse(unknown, type(self).__name__)
        model = uncompiled(model)
        check_model(model, likelihood)
        check_trend(trend)
        super().__init__(likelihood, model)
        self.criterion, self.probes, self.neighbors = criterion, probes, neighbors
        self._check_options()
        labels = read_groups(groups)
        self._groups = None if labels is None else tuple(labels)
        self.folds, self.trend = folds, trend
        if criterion == "joint" and not any(True for _ in model.named_priors()):
            warn(
                "the criterion 'joint' is unbounded, and without priors it drifts to long lengthscales and huge "
                "variances: fit by 'pseudo' or 'marginal', or give the hyperparameters priors",
            )
        means = [module for module in model.modules() if isinstance(module, Mean)]
        if trend is not None and any(p.requires_grad for mean in means for p in mean.parameters()):
            warn(
                "whatever the trend explains gives the model's own mean no gradient, and model(x) knows nothing "
                "of the trend: predict with gpytorch_mfcv.predict(model, x, trend=...), and use ZeroMean",
            )

    @property
    def folds(self) -> Any:
        return self._folds

    @folds.setter
    def folds(self, folds: Any) -> None:
        folds = freeze(folds)
        check_groups(folds, self._labels())
        self._folds = folds
        self._resolved: tuple[Folds, Tensor | None] | None = None

    def update_neighbors(self) -> None:
        """Search for the neighbours again on the next call, at the lengthscales and features of that call."""
        if self.neighbors is None:
            raise ValueError("this loss has no neighbours to update: build it with neighbors=")
        self._searched = None

    def forward(
        self,
        function_dist: MultivariateNormal,
        target: Tensor,
        *params: Any,
        folds: Any = None,
        groups: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """
        Args:
            function_dist: The model's output at its training inputs, in train mode.
            folds, groups: For this call alone, such as the labels of a minibatch.
            params, kwargs: Passed to the likelihood, such as ``noise=``.
        """
        return self._evaluate(function_dist, target, params, folds, groups, kwargs, ONE_PROCESS)

    @full_precision
    def _evaluate(
        self,
        prior: MultivariateNormal,
        target: Tensor,
        params: Any,
        folds: Any,
        groups: Any,
        kwargs: Any,
        shards: Shards,
    ) -> Tensor:
        check_training(self.model)
        self._check_options()
        check_keywords(self.likelihood, kwargs, "the call of the loss")
        check_params(self.likelihood, params)
        folds = None if folds is None else freeze(folds)  # a generator can be read only once

        def work() -> Tensor | CVResult:
            data = Observations(add_noise(self.likelihood, prior, params, kwargs), target)
            inputs = tensor_inputs(raw_inputs(self.model), target)
            chosen = self._folds_for(data.cells.rows, inputs[0] if inputs else None, folds, groups)
            noise = None
            if callable(self.criterion):
                noise = read_noise(noise_alone(self.likelihood, prior, params, kwargs), data.cells)
            held: Predictions
            if self.neighbors is None:
                system = System.of(data, self.trend, inputs, shards=shards, probes=self.probes or 0)
                held = exact(system, rows_of(chosen), noise)
            else:
                problem = LocalProblem(data, self.trend, inputs)
                found = self._found(prior, problem, inputs, None if self.criterion == "marginal" else chosen)
                held = FromNeighbors(problem, rows_of(chosen), self.neighbors, found, noise)
            value = CVResult(held, chosen) if callable(self.criterion) else criteria.score(held, self.criterion)
            # One listed fold of every row is the likelihood, and across processes other rows remain to train on.
            is_likelihood = (
                len(chosen) == 1 and rows_of(chosen).labels is None and not len(rows_of(chosen).buffers.values)
            )
            if self.criterion != "marginal" and not is_likelihood and shards is ONE_PROCESS:
                warn_of_mistakes(rows_of(chosen), held.layout, inputs)
            return value

        # Processes must take the same steps, so none may start again alone.
        value = work() if shards is not ONE_PROCESS else in_one_read(work)
        if isinstance(value, CVResult):
            return value.score(self.criterion)
        if self.criterion not in criteria.LOG_DENSITIES:
            return value
        terms = log_priors(self.model, prior) + [shards.sum(t.loss(*params)) for t in self.model.added_loss_terms()]
        return value + sum(terms) / shards.total(prior.event_shape.numel()) if terms else value

    def _check_options(self) -> None:
        criteria.check_criterion(self.criterion)
        check_positive(self.probes, "probes")
        check_positive(self.neighbors, "neighbors")
        if self.neighbors is not None and self.criterion == "joint":
            raise ValueError("'joint' needs the covariance across folds, which neighbors= lacks: use 'pseudo'")

    def _found(self, prior: MultivariateNormal, problem: LocalProblem, inputs: tuple[Tensor, ...], folds: Any) -> Found:
        """The neighbours of the last call, if its data and folds were the same."""
        # Outside debug mode GPyTorch lets a minibatch differ from the training inputs, and only its targets show it.
        data = inputs if settings.debug.on() and inputs else (*inputs, problem.target)
        cells, trend = problem.cells, None if problem.basis is None else problem.basis.shape[-1]
        mask = None if cells.observed is None else cells.observed.tobytes()
        key = (self.neighbors, folds, mask, trend, problem.columns.shared, [(x.shape, x.dtype, x.device) for x in data])
        if self._searched is None or self._searched[0] != key or not all(map(torch.equal, self._searched[1], data)):
            found = start_search(prior.lazy_covariance_matrix, self.model, inputs, cells, problem.columns.shared)
            self._searched = (key, [x.detach().clone() for x in data], found)
        return self._searched[2]

    def _labels(self) -> Labels | None:
        return None if self._groups is None else Labels(*self._groups)

    def _folds_for(self, n: int, x: Tensor | None, folds: Any, groups: Any) -> Folds:
        """What the call gives replaces what the loss holds, so its groups still bind a number of folds in the call."""
        if folds is not None or groups is not None:
            folds = self._folds if folds is None else folds
            own = self._labels() if takes_groups(folds) else None
            return as_folds(folds, n, x, own if groups is None else read_groups(groups))
        # The same folds for the same data, even from a random splitter: a line search depends on it.
        x = x if is_splitter(self._folds) else None
        if self._resolved is None or self._resolved[0].n != n or self._resolved[1] is not x:
            self._resolved = (as_folds(self._folds, n, x, self._labels()), x)
        return self._resolved[0]
