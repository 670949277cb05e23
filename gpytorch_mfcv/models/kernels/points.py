"""Rows as points whose squared distance is roughly −2 log correlation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MOST_TERMS = 16  # Products of sums are multiplied out, and the terms of the largest variance are kept.
NEGLIGIBLE = 1e-8  # A term with less than this share of the variance is dropped.
LEAST_CORRELATION = 1e-12  # This puts unrelated categories 7.4 lengthscales apart.
# A search tree is slow in more than MOST_EXACT dimensions, so the points of more categories keep only MOST_KEPT.
MOST_EXACT, MOST_KEPT = 16, 6


class Term(NamedTuple):
    """One term of a sum: the points of each factor, ``(..., rows, any)``, and its variance, averaged over any batch."""

    factors: tuple[Tensor, ...]
    variance: float

    def points(self) -> Tensor:
        return side_by_side(self.factors)


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -1)


def mean_size(values: Tensor) -> float:
    return values.abs().mean().item()


def product(first: list[Term], second: list[Term]) -> list[Term]:
    return largest([Term(a.factors + b.factors, a.variance * b.variance) for a in first for b in second])


def largest(terms: list[Term]) -> list[Term]:
    ranked = sorted(terms, key=lambda term: -term.variance)[:MOST_TERMS]
    leading = max((term.variance for term in ranked if term.factors), default=0.0)
    return [term for term in ranked if not term.variance < NEGLIGIBLE * leading]


def category_points(covariance: Tensor, index: Tensor) -> Tensor:
    """Give each row the point of its category in ``index``, by classical scaling of the categories' covariance."""
    squares = -2 * unsigned_correlation(covariance).clamp(LEAST_CORRELATION, 1).log()
    gram = -0.5 * (squares - squares.mean(-1, keepdim=True))
    values, vectors = torch.linalg.eigh(gram - gram.mean(-2, keepdim=True))
    embedding = vectors * values.clamp_min(0).sqrt().unsqueeze(-2)
    if embedding.shape[-1] > MOST_EXACT:
        embedding = _compressed(embedding)
    batch = torch.broadcast_shapes(embedding.shape[:-2], index.shape[:-2])
    return embedding.expand(*batch, -1, -1).gather(-2, index.expand(*batch, -1, embedding.shape[-1]))


def _compressed(embedding: Tensor) -> Tensor:
    """Keep the main dimensions, and replace the others by corners of a cube, so that no two categories coincide."""
    count = embedding.shape[-2]
    rest = embedding[..., :-MOST_KEPT].square().sum(-1).mean(-1)
    powers = 2 ** torch.arange((count - 1).bit_length(), device=embedding.device)
    corners = torch.arange(count, device=embedding.device).unsqueeze(-1) // powers % 2
    return torch.cat([embedding[..., -MOST_KEPT:], corners * (2 * rest).sqrt()[..., None, None]], -1)


def unsigned_correlation(covariance: Tensor) -> Tensor:
    """Compute the absolute correlations, since a sign does not change how much one row tells of another."""
    deviation = covariance.double().diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
    return (covariance / deviation.unsqueeze(-1) / deviation.unsqueeze(-2)).abs()
