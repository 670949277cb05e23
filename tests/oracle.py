"""Cross-validation the slow and obvious way: solve the kriging system again for every fold."""

import math

import numpy as np
import torch


def splits(folds, n):
    """(train, test) rows of index lists or of (train, test) pairs."""
    pairs = [fold if isinstance(fold, tuple) else (np.setdiff1d(np.arange(n), fold), fold) for fold in folds]
    return [(sorted(map(int, train)), sorted(map(int, test))) for train, test in pairs]


def weights(covariance, cross, basis, new_basis):
    """Kriging weights, from the system with Lagrange multipliers if there is a trend."""
    if basis is None:
        return torch.linalg.solve(covariance, cross).mT
    p = basis.shape[-1]
    system = torch.cat([torch.cat([covariance, basis], 1), torch.cat([basis.T, basis.new_zeros(p, p)], 1)])
    return torch.linalg.solve(system, torch.cat([cross, new_basis.T]))[:-p].T


def log_density(values, covariance):
    quadratic = values @ torch.linalg.solve(covariance, values)
    return -0.5 * (quadratic + torch.logdet(covariance) + len(values) * math.log(2 * math.pi))


class Refit:
    """One problem with no batch. Values run by row and then task; NaN targets are deleted."""

    def __init__(self, mean, covariance, y, folds, basis=None):
        tasks = 1 if y.ndim == 1 else y.shape[1]
        seen = ~y.flatten().isnan()
        self.deviation = y.flatten().nan_to_num() - mean.flatten()
        self.sigma, self.basis, self.seen = covariance, basis, seen
        identity, entries = torch.eye(len(seen), dtype=y.dtype), []
        for j, pair in enumerate(splits(folds, len(y))):
            train, test = ([c for r in rows for c in range(r * tasks, (r + 1) * tasks) if seen[c]] for rows in pair)
            bases = (None, None) if basis is None else (basis[train], basis[test])
            w = weights(covariance[train][:, train], covariance[train][:, test], *bases)
            rows = identity[test] - w @ identity[train]
            entries += [((c // tasks, j, c), row) for c, row in zip(test, rows, strict=True)]
        entries.sort(key=lambda entry: entry[0])
        self.index, self.fold, self.cell = torch.tensor([key for key, _ in entries]).T
        self.operator = torch.stack([row for _, row in entries])
        self.residuals = self.operator @ self.deviation
        self.covariance = self.operator @ covariance @ self.operator.T
        self.variance = self.covariance.diagonal()

    def fold_covariance(self, j):
        return self.covariance[self.fold == j][:, self.fold == j]

    def score(self, criterion):
        if criterion == "blend":
            return (self.score("pseudo") + self.score("marginal")) / 2
        if isinstance(criterion, dict):
            return sum(weight * self.score(name) for name, weight in criterion.items())
        count = self.seen.sum() if criterion == "marginal" else len(self.residuals)
        return getattr(self, criterion)() / count * self.seen.sum() / len(self.seen)

    def pseudo(self):
        return sum(log_density(self.residuals[self.fold == j], self.fold_covariance(j)) for j in self.fold.unique())

    def joint(self):
        """In orthonormal coordinates of the support, which are the first columns of a QR factor."""
        rank = int(torch.linalg.matrix_rank(self.operator.detach(), rtol=1e-9))
        mixture = torch.randn(self.operator.shape[1], rank, generator=torch.Generator().manual_seed(0), device="cpu")
        support = torch.linalg.qr(self.operator @ mixture.to(self.operator)).Q
        return log_density(support.T @ self.residuals, support.T @ self.covariance @ support)

    def marginal(self):
        contrasts = torch.eye(len(self.seen), dtype=self.sigma.dtype)[:, self.seen]
        if self.basis is not None:
            basis = self.basis[self.seen]
            others = torch.randn(len(basis), len(basis), generator=torch.Generator().manual_seed(0), device="cpu")
            square = torch.cat([basis, others.to(basis)], 1)[:, : len(basis)]
            contrasts = contrasts @ torch.linalg.qr(square).Q[:, basis.shape[1] :]
        return log_density(contrasts.T @ self.deviation, contrasts.T @ self.sigma @ contrasts)

    def log(self):
        return torch.distributions.Normal(0.0, self.variance.sqrt()).log_prob(self.residuals).sum()

    def mse(self):
        return -self.residuals.square().sum()

    def crps(self):
        """E|X − y| − ½ E|X − X'|."""
        normal, deviation = torch.distributions.Normal(0.0, 1.0), self.variance.sqrt()
        z = self.residuals / deviation
        folded = self.residuals * (2 * normal.cdf(z) - 1) + 2 * deviation * normal.log_prob(z).exp()
        return -(folded - deviation / math.sqrt(math.pi)).sum()


def interleaved(normal):
    """The dense covariance, by row and then task."""
    covariance = normal.lazy_covariance_matrix.to_dense()
    if getattr(normal, "_interleaved", True):
        return covariance
    rows, tasks = normal.event_shape
    order = torch.arange(rows * tasks).view(tasks, rows).T.flatten()
    return covariance[..., order, :][..., order]


def polynomial(x, trend, tasks=1):
    if trend is None:
        return None
    columns = [torch.ones_like(x[:, 0])]
    if trend != "constant":
        columns += list(x.T)
    if trend == "quadratic":
        columns += [x[:, i] * x[:, j] for i in range(x.shape[1]) for j in range(i, x.shape[1])]
    return torch.kron(torch.stack(columns, 1), torch.eye(tasks, dtype=x.dtype))


def refit(model, folds, trend=None, member=(), params=()):
    """The oracle for one batch member of a model in train mode."""
    normal = model.likelihood(model(*model.train_inputs), *params)
    y, covariance = model.train_targets, interleaved(normal)
    batch = y.shape[: y.ndim - len(normal.event_shape)]
    mean, covariance = normal.mean.expand_as(y)[member], covariance.expand(*batch, -1, -1)[member]
    if isinstance(trend, str):
        x = model.train_inputs[0]
        trend = polynomial(x.expand(*batch, -1, -1)[member], trend, len(covariance) // x.shape[-2])
    return Refit(mean, covariance, y[member], folds, trend)
