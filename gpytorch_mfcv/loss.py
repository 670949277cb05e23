"""The training objective."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ._support.host import in_one_read
from ._support.precision import full_precision_unless
from ._support.problems import warn
from ._support.shards import ONE_PROCESS, Shards
from ._support.storage.formats import loss_state
from .aliases import FoldsLike, LabelsLike, State, TrendLike
from .approximate.neighbors.cache import NeighborCache
from .approximate.neighbors.neighborhoods import Neighbors
from .exact.closed_form import ClosedForm
from .exact.methods import check_cost_of_likelihood
from .fitting.choice import subject_to_train
from .folds.checks import RowOrder, check_folds
from .folds.fold_rows import FoldRows
from .folds.folds import Folds, as_folds, check_groups, freeze, is_splitter, read_groups, rows_of, takes_groups
from .folds.parsing import Labels
from .held_out import criteria
from .models.history import note_training
from .models.inputs import tensor_inputs
from .models.keywords import check_keywords, check_params, refuse
from .models.noise import add_noise, noise_alone
from .models.observations import LossArguments, Observations
from .models.parameters import with_priors
from .models.support import check_model, check_training
from .models.transforms import raw_inputs
from .results.result import Criterion, CVResult
from .selection import Options, hold_out


class _Resolved(NamedTuple):
    """The folds of the last call, and the inputs that a splitter was shown for them."""

    folds: Folds
    x: Tensor | None


def _is_float64(_: object, prior: object = None, *rest: object) -> bool:
    return isinstance(prior, MultivariateNormal) and prior.lazy_covariance_matrix.dtype == torch.float64


class MultiFoldCVLoss(ExactMarginalLogLikelihood):
    """Multiple-fold cross-validation as a training objective, in place of ``ExactMarginalLogLikelihood``.

    Like every GPyTorch objective it is **maximised**: train on ``-mll(model(train_x), train_y)``.
    It gives one value for each batch member: the criterion per scored value plus, if any part of that is a
    log density, the log priors and added loss terms per observation.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: An ``ExactGP``, one of BoTorch's exact models, or the :class:`Fitted` of one.
        folds: Which rows are held out together: anything that :class:`Folds` takes. A number of folds follows the
            current number of rows. Labels name rows by position, so a call refuses rows that have been shuffled.
        criterion: One of these names; a mapping from names to weights, such as ``{"log": 0.5, "marginal": 0.5}``, for
            their weighted sum; or a function from a :class:`CVResult` to a tensor, which is used as it is.

            * ``"blend"``: half ``"pseudo"`` and half ``"marginal"``. The likelihood holds in place what the folds
              hardly depend on, such as the mean and the scale under random folds.
            * ``"pseudo"``: the log density of each fold given the other rows, summed.
            * ``"log"``: the log density of each held-out value on its own, summed.
            * ``"joint"``: the log density of all residuals together. **Do not train on it**: it has no upper bound,
              and drifts to long lengthscales and huge variances even under priors. Train on ``"marginal"`` instead.
            * ``"marginal"``: the likelihood or, with a trend, the restricted likelihood. It ignores the folds.
            * ``"mse"``: minus the squared error. It leaves the scale of the covariance open: see :func:`rescale`.
            * ``"crps"``: minus the continuous ranked probability score, an absolute error for whole distributions.
        trend: A linear model on top of the model's mean, whose coefficients are estimated again without each fold:
            ``"constant"``, ``"linear"``, ``"quadratic"``, a function of the inputs or a basis matrix. The model does
            not learn it, so **predict with** ``predict(model, x, trend=...)``, **not with** ``model(x)``.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        probes: Estimate the gradient of a dense model from this many random vectors, drawn afresh on each call. The
            value stays exact and the estimate is unbiased. Use it with Adam, **never with a line search**.
        neighbors: Predict each value from this many nearest rows, or from :class:`Informative` ones, in time and memory
            linear in the rows. They stay fixed until you call :meth:`update_neighbors` or give new inputs or folds. A
            warning says when an update is due.
        batch_size: With ``neighbors``, score only this many rows in each call, drawn afresh from torch's global
            generator. Each keeps its neighbours among all rows, so the value and the gradient are unbiased. Still pass
            all the data to the call, and use Adam, **never a line search**.
        **unknown: Any other keyword is an error that says what to write instead.

    Example:
        >>> import torch
        >>> import gpytorch
        >>> from gpytorch_mfcv import MultiFoldCVLoss
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> class GP(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))
        >>> model = GP(x, x.sum(-1).sin() + 0.1 * torch.randn(100)).double()
        >>> site = torch.arange(100) // 5
        >>> mll = MultiFoldCVLoss(model.likelihood, model, folds=site)
        >>> loss = -mll(model(x), model.train_targets)
        >>> loss.backward()
    """

    _shards: Shards = ONE_PROCESS  # During a call of a distributed loss, these are the processes.

    def __init__(
        self,
        likelihood: Likelihood,
        model: Module,
        folds: FoldsLike = None,
        criterion: Criterion = "blend",
        trend: TrendLike = None,
        *,
        groups: LabelsLike | None = None,
        probes: int | None = None,
        neighbors: Neighbors | None = None,
        batch_size: int | None = None,
        **unknown: object,
    ) -> None:
        refuse(unknown, type(self).__name__)
        subject = subject_to_train(model, trend, neighbors)
        model, trend, neighbors = subject.model, subject.trend, subject.neighbors
        check_model(model, likelihood)
        super().__init__(likelihood, model)
        self.criterion = criteria.checked(criterion)
        self.trend = trend
        self.probes = probes
        self.neighbors = neighbors
        self.batch_size = batch_size
        self._options()
        self._neighbor_cache = NeighborCache()
        labels = read_groups(groups)
        self._groups = None if labels is None else tuple(labels)
        self.folds = folds
        self._order.remember(raw_inputs(model), getattr(model, "train_targets", None))
        criteria.warn_if_unsound(criterion)
        means = [module for module in model.modules() if isinstance(module, Mean)]
        if trend is not None and any(p.requires_grad for mean in means for p in mean.parameters()):
            warn(
                "whatever the trend explains gives the model's own mean no gradient, and model(x) knows nothing "
                "of the trend: predict with gpytorch_mfcv.predict(model, x, trend=...), and use ZeroMean",
            )

    @property
    def folds(self) -> FoldsLike:
        """The folds that the loss holds. Assign to it to change them."""
        return self._folds

    @folds.setter
    def folds(self, folds: FoldsLike) -> None:
        folds = freeze(folds)
        check_groups(folds, self._labels())
        self._folds = folds
        self._resolved: _Resolved | None = None
        self._order = RowOrder()

    def update_neighbors(self) -> None:
        """Search for the neighbours again on the next call, under the kernel as it is then."""
        if self.neighbors is None:
            raise ValueError("this loss has no neighbours to update: build it with neighbors=")
        self._neighbor_cache.clear()

    @full_precision_unless(_is_float64)
    def forward(
        self,
        function_dist: MultivariateNormal,
        target: Tensor,
        *params: object,
        folds: FoldsLike = None,
        groups: LabelsLike | None = None,
        **kwargs: object,
    ) -> Tensor:
        """Evaluate the objective. Call the loss itself, as ``mll(model(train_x), train_y)``.

        The held-out errors come from the formula in ``exact/formula.py``.

        Args:
            function_dist: The model's output at its training inputs, in train mode.
            target: The training targets.
            *params: Passed to the likelihood.
            folds: Folds for this call alone, such as fresh random ones.
            groups: Labels for this call alone, such as those of a subset of the rows.
            **kwargs: Passed to the likelihood, such as ``noise=``.

        Returns:
            The value to maximise, for each batch member.
        """
        prior, shards = function_dist, self._shards
        check_training(self.model)
        weights = criteria.weights_of(self.criterion)
        options = self._options()
        check_keywords(self.likelihood, kwargs, "the call of the loss")
        check_params(self.likelihood, params, raw_inputs(self.model) or ())
        folds = None if folds is None else freeze(folds)  # A generator can be read only once.

        def work() -> tuple[Tensor | CVResult, FoldRows]:
            data = Observations(add_noise(self.likelihood, prior, params, kwargs), target)
            inputs = tensor_inputs(raw_inputs(self.model), target)
            call = LossArguments(self.model, prior, data, inputs, inputs)
            if callable(self.criterion):
                call.noise_reader = partial(noise_alone, self.likelihood, prior, params, kwargs)
            chosen = self._folds_for(data.cells.rows, inputs[0] if inputs else None, target, folds, groups)
            rows = rows_of(chosen)
            # A single listed fold that holds every row asks for the likelihood, so it is no mistake.
            is_likelihood = len(rows) == 1 and rows.labels is None and not len(rows.buffers.values)
            has_folds = options.reads_folds and not is_likelihood
            if has_folds and folds is None and groups is None and self._depends_on_order(rows):
                self._order.check(inputs, target, row_dimension=-2 if data.cells.tasks else -1)
            held = hold_out(call, rows, options, self._neighbor_cache, shards)
            if has_folds and options.adds_likelihood and isinstance(held.joint, ClosedForm):
                check_cost_of_likelihood(held.joint)
            value = criteria.score(held, weights) if weights else CVResult(held, chosen)
            if has_folds and shards is ONE_PROCESS:
                check_folds(rows, held.layout, inputs)
            return value, rows

        # Processes must take the same steps, so none may start again alone.
        value, rows = work() if shards is not ONE_PROCESS else in_one_read(work)
        if isinstance(value, CVResult):
            value = value.score(self.criterion)
        elif criteria.is_log_density(self.criterion):
            value = with_priors(value, self.model, prior, params, shards)
        note_training(self.model, rows if options.reads_folds else None, value)
        return value

    def _options(self) -> Options:
        """Gather and check the options. Each call does so, since they are attributes that the user may set."""
        criterion = criteria.parsed(self.criterion)
        return Options(self.trend, self.neighbors, criterion, self.probes, self.batch_size)

    def _labels(self) -> Labels | None:
        return None if self._groups is None else Labels(*self._groups)

    def _depends_on_order(self, rows: FoldRows) -> bool:
        """Say whether the loss's folds would change their meaning on shuffled rows. Random or single rows would not."""
        if len(rows.buffers.values):
            return True
        is_drawn = self._groups is None and (self._folds is None or takes_groups(self._folds))
        return len(rows) < rows.n and not is_drawn

    def _folds_for(self, n: int, x: Tensor | None, y: Tensor, folds: FoldsLike, groups: LabelsLike | None) -> Folds:
        """Choose the folds of one call.

        The call's arguments replace those that the loss holds, one by one. So a number of folds in the call still keeps
        the loss's groups together.
        """
        if folds is not None or groups is not None:
            folds = self._folds if folds is None else folds
            own = self._labels() if takes_groups(folds) else None
            return as_folds(folds, n, x, own if groups is None else read_groups(groups), y)
        # The same data must get the same folds, even from a random splitter, or a line search would fail.
        x = x if is_splitter(self._folds) else None
        if self._resolved is None or self._resolved.folds.n != n or self._resolved.x is not x:
            self._resolved = _Resolved(as_folds(self._folds, n, x, self._labels(), y), x)
        return self._resolved.folds

    def __getstate__(self) -> State:
        """Return a state that names no private class, so that it opens after such a class has moved."""
        resolved = None if self._resolved is None else tuple(self._resolved)
        state = {name: value for name, value in super().__getstate__().items() if name != "_order"}
        return state | {"_resolved": resolved, "_neighbor_cache": self._neighbor_cache.state()}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state := loss_state(state))
        self._resolved = None if state["_resolved"] is None else _Resolved(*state["_resolved"])
        self._neighbor_cache = NeighborCache.from_state(state["_neighbor_cache"])
        self._order = RowOrder()
