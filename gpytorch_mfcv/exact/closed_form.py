"""The base class of the exact routes, each of which predicts its folds from one :class:`System`."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support import memory
from .._support.lazy import lazy
from ..aliases import State
from ..folds.bucket import pairs_of
from ..folds.fold_rows import FoldRows
from ..held_out import dependence
from ..held_out.dependence import Dependence
from ..held_out.joint import FoldCovariances, Joint
from .dense import Dense
from .system import System, system_state

# A summary reads the covariance of at most this many residuals unasked.
AT_HAND, AT_HAND_IF_STRUCTURED = 2500, 200
MOST_WHOLE = 700  # For more of them, it reads only the products of that with a few vectors.
SMALL_FOLD = 32


class ClosedForm(Joint):
    """The joint distribution of held-out errors, in closed form.

    Args:
        noise: The noise from ``read_noise``, or ``None`` if it is not known.

    Attributes:
        method: The name under which results of this route are stored.
    """

    method: str
    approach = "exact"

    def __init__(self, system: System, folds: FoldRows, noise: dict[str, Tensor] | None = None) -> None:
        super().__init__(folds, system.cells, system.columns.batch, system.rhs.device)
        self.system = system
        self.basis = system.basis
        self.shards = system.shards
        self.noise = noise
        if noise is not None and not self.differentiable:
            self.noise = {name: values.detach() for name, values in noise.items()}

    @property
    def extent(self) -> int:
        """The side of the largest matrix that :meth:`covariance` makes, roughly."""
        return self.layout.count

    @lazy
    def covariance_at_hand(self) -> bool:
        """Whether the covariance and its eigenvalues take under a second, and a structured model stays structured."""
        most = AT_HAND if isinstance(self.system.structure, Dense) else AT_HAND_IF_STRUCTURED
        return self.extent <= most and self.system.columns.shared.numel() * self.extent**3 <= 2e10

    @lazy
    def whitening_at_hand(self) -> bool:
        return not self.layout.buffered or self.extent <= 2 * AT_HAND

    def innovations(self) -> Tensor | None:
        """Give the innovations, unless large folds would need dense matrices of a structured model."""
        is_cheap = isinstance(self.system.structure, Dense) or self.layout.largest <= SMALL_FOLD
        return super().innovations() if is_cheap else None

    @lazy
    @torch.no_grad()
    def spectra(self) -> list[Tensor] | None:
        """The eigenvalues of each task. The covariance is too large to keep, so the dependence is read from it too."""
        if not self.covariance_at_hand:
            return None
        flags = self.layout.task_flags()
        if self._is_sketched:
            weights = self.system.columns.first(self.variance).detach().rsqrt()
            sizes = self.layout.task_sizes.sum(-1).tolist()
            assert self.dependence is not None
            squares = self.dependence.mean_square_variance.unbind(-1)
            return [
                dependence.sketched_spectrum(self.covariance_times, own * weights, size, size**2 / 2 * variance)
                for own, size, variance in zip(flags, sizes, squares, strict=True)
            ]
        covariance = self.covariance().detach()
        if "dependence" not in vars(self):
            self.dependence = self.measure_dependence(covariance=covariance)
        scale = covariance.diagonal(dim1=-2, dim2=-1).double().rsqrt().unsqueeze(-1)
        correlation = covariance * scale * scale.mT
        blocks = [correlation[..., own, :][..., own] for own in flags] if len(flags) > 1 else [correlation]
        return [torch.linalg.eigvalsh(block).clamp_min(0) for block in blocks]

    @property
    def _is_sketched(self) -> bool:
        """Whether a few products with the covariance cost less than all its entries and eigenvalues."""
        return self.layout.count > MOST_WHOLE and bool(self.layout.task_sizes.sum(-1).all())

    def measure_dependence(self, scale: Tensor | None = None, covariance: Tensor | None = None) -> Dependence:
        variance = self.system.columns.first(self.variance).detach()
        if self.covariance_at_hand and self._is_sketched:
            measure = dependence.from_products(self.covariance_times, variance, deflates=True)
        elif self.covariance_at_hand:
            measure = dependence.from_covariance(self.layout, self.covariance() if covariance is None else covariance)
        elif self._nearly_independent(variance):
            measure = dependence.from_variances(variance)
        else:
            measure = dependence.from_products(self.covariance_times, variance)
        return dependence.dependence_of(self.layout, variance, measure, scale)

    def with_known_blocks(self, covariance: Tensor, groups: list[FoldCovariances]) -> Tensor:
        """Make a covariance symmetric, and put in each fold's own block as it is known with less rounding."""
        for _, entries, blocks in groups:
            fold, row, column = pairs_of(entries < self.layout.count).nonzero().unbind(-1)
            covariance[..., entries[fold, row], entries[fold, column]] = blocks[..., fold, row, column]
        return (covariance + covariance.mT).mul_(0.5)

    def covariance_times(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply ``(..., values, any)`` by each fold's own block of :meth:`covariance`, and by all of it."""
        raise NotImplementedError

    def _nearly_independent(self, variance: Tensor) -> bool:
        """Say whether the covariance is nearly diagonal. Its other entries are bounded by the function's variance."""
        if not self.layout.disjoint or self.cells.tasks or self.noise is None or self.noise.keys() != {"variance"}:
            return False
        latent = self.system.columns.first(self.latent_variance()).detach()
        for weights in (torch.ones_like(variance), 1 / variance):
            total = (weights * latent).sum(-1)
            noise = (weights * (variance - latent)).amax(-1)
            beyond_diagonal = total + 2 * (noise * total).sqrt()  # This bounds their Frobenius norm.
            if (beyond_diagonal.square() > 0.1 * (weights * variance).square().sum(-1)).any():
                return False
        return True

    @lazy
    def target(self) -> Tensor:
        return self.system.target[..., self.layout.cell]

    def marginal(self) -> Tensor:
        return self.system.log_likelihood()

    def latent_variance(self) -> Tensor:
        if self.noise is None:
            return super().latent_variance()
        if self.noise.keys() == {"variance"}:
            return (self.variance - self.noise["variance"][..., self.layout.cell]).clamp_min(0)
        self.require(self.cells.count**2, "the latent variance under correlated noise")
        matrix = self.noise.get("covariance")
        if matrix is None:
            matrix = self.noise["root"] @ self.noise["root"].mT + torch.diag_embed(self.noise["variance"])
        return (self.variance + self.latent_excess(matrix)).clamp_min(0)

    def latent_excess(self, noise: Tensor) -> Tensor:
        """Compute the latent variance less the noisy one, where other rows also tell of a held-out cell's noise."""
        raise NotImplementedError

    def source(self) -> State:
        return {"method": self.method, "system": system_state(self.system), "noise": self.noise}

    def require(self, elements: int, what: str) -> None:
        rhs = self.system.rhs
        advice = "use the variances and the tests of each fold, which need no such matrix"
        with torch.set_grad_enabled(self.differentiable):
            memory.require(rhs, rhs.shape[:-2].numel() * elements, what, advice)
