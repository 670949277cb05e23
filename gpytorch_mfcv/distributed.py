"""The loss of a low-rank model whose rows are spread over several processes."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.autograd.function import once_differentiable

from ._support.shards import Shards
from .aliases import CriterionName, FoldsLike, LabelsLike, TrendLike
from .held_out.criteria import weights_of
from .loss import MultiFoldCVLoss
from .models.keywords import refuse

__all__ = ["DistributedCVLoss"]


class DistributedCVLoss(MultiFoldCVLoss):
    """:class:`MultiFoldCVLoss` over the rows of every process in a ``torch.distributed`` group.

    Each process holds its own rows, divided into whole folds, and the same parameters. Every process
    gets the loss of all rows and, from ``backward()``, its whole gradient on the parameters, so do
    not wrap the model in ``DistributedDataParallel``. An error in one process is raised in all.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: An ``ExactGP`` with a low-rank kernel, such as ``InducingPointKernel``, on this process's rows.
        folds: The folds of this process's rows.
        criterion: A name or a mapping, as for :class:`MultiFoldCVLoss`. Functions are not supported.
        trend: As for :class:`MultiFoldCVLoss`. Its coefficients are estimated from the rows of all processes.
        group: The process group, by default all processes.
        groups: One label for each of this process's rows.
        probes: As for :class:`MultiFoldCVLoss`. The gradient of a low-rank model stays exact.
        **unknown: Any other keyword is an error that says what to write instead.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: Module,
        folds: FoldsLike = None,
        criterion: CriterionName | Mapping[str, float] = "blend",
        trend: TrendLike = None,
        *,
        group: dist.ProcessGroup | None = None,
        groups: LabelsLike | None = None,
        probes: int | None = None,
        **unknown: object,
    ) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group first, in a program started by torchrun")
        with _Group(group, model).failing_together():
            if unknown.pop("neighbors", None) is not None:
                raise TypeError("neighbors= would need rows of other processes: use MultiFoldCVLoss in one process")
            if unknown.pop("batch_size", None) is not None:
                raise TypeError("batch_size= needs neighbors=, and so one process: use MultiFoldCVLoss")
            refuse(unknown, "DistributedCVLoss")
            if not (group is None or isinstance(group, dist.ProcessGroup)):
                raise TypeError("group= is a process group: for one label per row, write groups=")
            if callable(criterion):
                raise TypeError("a function would see only one process's rows: give a criterion by name")
            super().__init__(likelihood, model, folds, criterion, trend, groups=groups, probes=probes)
        self._group = group

    def forward(
        self,
        function_dist: MultivariateNormal,
        target: Tensor,
        *params: object,
        folds: FoldsLike = None,
        groups: LabelsLike | None = None,
        **kwargs: object,
    ) -> Tensor:
        """Evaluate the objective of all rows. Every process must make the call.

        Args:
            function_dist: The model's output at this process's training inputs, in train mode.
            target: This process's training targets.
            *params: Passed to the likelihood.
            folds: Folds of this process's rows, for this call alone.
            groups: Labels of this process's rows, for this call alone.
            **kwargs: Passed to the likelihood, such as ``noise=``.

        Returns:
            The value to maximise, which is the same in every process.
        """
        group = self._shards = _Group(self._group, self.model)
        with group.failing_together():
            try:
                value = super().forward(function_dist, target, *params, folds=folds, groups=groups, **kwargs)
            finally:
                del self._shards
            # This must follow the evaluation, because a kernel draws its random features when it is first evaluated.
            group.agree(self._fingerprint(), "their parameters, buffers, criterion or trend differ")
        parameters = [p for p in self.parameters() if p.requires_grad]
        if not value.requires_grad:
            return value
        # Every process must run the backward pass of every exchange, even one whose result it did not use.
        value = value + 0 * sum(result.sum() for result in group.results if result.requires_grad)
        return _WholeGradient.apply([value.to(function_dist.loc.dtype)], group, *parameters)

    def _fingerprint(self) -> int:
        arguments = (weights_of(self.criterion), self.trend if isinstance(self.trend, str) else None)
        code = zlib.crc32(repr(arguments).encode())
        for tensor in (*self.parameters(), *self.buffers()):
            code = zlib.crc32(tensor.detach().cpu().numpy().tobytes(), code)
        return code


class _Disagreement(RuntimeError):
    """An error that all processes raise at the same exchange."""


class _Group(Shards):
    """The processes that share the rows.

    Each exchange begins with a roll call. A process that has failed answers it from its exception handler, so that the
    others do not wait for ever.
    """

    def __init__(self, group: dist.ProcessGroup | None, model: object) -> None:
        self.group = group
        self.count = dist.get_world_size(group)
        self._rank = dist.get_rank(group)
        self._device = _device_for(group, model)
        self.results: list[Tensor] = []

    def sum(self, local: Tensor) -> Tensor:
        description = repr((tuple(local.shape), local.dtype, local.requires_grad and torch.is_grad_enabled()))
        self.agree(zlib.crc32(description.encode()), "their models, trends, batch shapes or types differ")
        self.results.append(_Sum.apply(local, self.group))
        return self.results[-1]

    def stack(self, local: Tensor) -> Tensor:
        return self.sum(torch.stack([local if r == self._rank else torch.zeros_like(local) for r in range(self.count)]))

    def elsewhere(self, statistic: Callable[[], Tensor]) -> Tensor:
        stacked = self.stack(statistic())
        return stacked[: self._rank].sum(0) + stacked[self._rank + 1 :].sum(0)

    def total(self, local: int) -> int:
        return int(self.sum(torch.tensor(local, device=self._device)))

    def agree(self, code: int, otherwise: str) -> None:
        codes = self._roll_call(code)
        if min(codes) < 0:
            raise _Disagreement(self._messages(None))
        if len(set(codes)) > 1:
            raise _Disagreement(
                f"the processes disagree: {otherwise}. Build the same model in each, from the same seed"
            )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except _Disagreement:
            raise
        except Exception as error:
            self._roll_call(-1)
            self._messages(f"{type(error).__name__}: {error}")
            raise
        self.agree(0, "they did not take the same steps")

    def _roll_call(self, code: int) -> list[int]:
        codes = torch.zeros(self.count, dtype=torch.int64, device=self._device)
        codes[self._rank] = code
        dist.all_reduce(codes, group=self.group)
        return codes.tolist()

    def _messages(self, own: str | None) -> str:
        messages: list[str | None] = [None] * self.count
        dist.all_gather_object(messages, own, group=self.group)
        return "; ".join(f"rank {r} failed with {message}" for r, message in enumerate(messages) if message)


def _device_for(group: dist.ProcessGroup | None, model: object) -> torch.device:
    """Choose the device that counts and codes are sent from: the model's, unless no backend serves that.

    The name of a backend does not tell, since after a bare ``init_process_group()`` it is "undefined".
    """
    parameter = next(model.parameters(), None) if isinstance(model, torch.nn.Module) else None
    if parameter is not None and parameter.device.type != "cpu":
        return parameter.device
    kinds = [pair.partition(":")[0] for pair in str(dist.get_backend_config(group)).split(",")]
    return torch.device("cpu" if "cpu" in kinds else kinds[0])


def _all_reduce(local: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    total = local.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total, group=group)
    return total


class _Sum(torch.autograd.Function):
    """A sum over the processes, whose gradient is summed over them too."""

    @staticmethod
    def forward(ctx: Any, local: Tensor, group: dist.ProcessGroup | None) -> Tensor:
        ctx.group = group
        return _all_reduce(local, group)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _all_reduce(grad, ctx.group), None


class _WholeGradient(torch.autograd.Function):
    """Average the processes' gradients, since each process holds a copy of the whole loss."""

    @staticmethod
    def forward(ctx: Any, value: list[Tensor], group: _Group, *parameters: Tensor) -> Tensor:
        ctx.value = value[0]
        ctx.group = group
        ctx.parameters = parameters
        return value[0].detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = torch.autograd.grad(ctx.value, ctx.parameters, grad, materialize_grads=True)
        whole = _all_reduce(torch.cat([g.flatten() for g in grads]), ctx.group.group) / ctx.group.count
        pieces = whole.split([own.numel() for own in grads])
        averaged = [piece.view_as(own).to(own.dtype) for piece, own in zip(pieces, grads, strict=True)]
        return None, None, *averaged
