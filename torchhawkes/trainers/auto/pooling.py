"""Shrinking many noisy weights towards a pooled model.

A weight that is bounded at zero errs only upwards, so many absent edges add up to a large spectral
radius. So does the largest of many noisy own weights. In the pooled model the types share one own
weight and one weight between types. Edges that differ from those by more than chance stay free.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import NonNegative, Quantity, Role
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Adjacency
from torchhawkes.optim import Vector
from torchhawkes.trainers.auto.evidence import Evidence

MANY, FEWEST = 30, 8  # edges from which it shrinks, and those that may share a weight
BIAS = 0.05  # of the spectral radius, up to which the plain estimate stands
FALSE_DISCOVERIES = 0.05
LEAST_GAIN = 4.0  # nats, for a shared weight

Refit = Callable[[Adjacency], Vector]  # fits the model with this adjacency, and returns its values


class Tied(Adjacency):
    """A ``pattern`` of weights, times a factor for each group of edges and each component.

    Args:
        groups: ``[D, D]``, numbered from zero.
        start: ``[D, D, K]``, weights whose sum over each group the factors begin by matching.
        signed: Whether the factors may be negative.
    """

    family = "tied"
    pattern: Tensor
    groups: Tensor

    def __init__(
        self, pattern: Vector, groups: Any, start: Vector, signed: bool, learn: bool = True
    ) -> None:
        super().__init__()
        sums, sizes = np.zeros((2, groups.max() + 1, pattern.shape[-1]))
        np.add.at(sums, groups, start)
        np.add.at(sizes, groups, pattern)
        factors = np.divide(sums, sizes, out=0 * sums, where=sizes != 0)
        kind = Quantity if signed else NonNegative
        self._factors = kind("factors", factors, 1.0, learn).describe(Role.FACTOR)
        steps = 0.5 / np.abs(sizes).clip(min=1e-9) * np.sqrt(np.bincount(groups.ravel()))[:, None]
        self._factors.assign(torch.from_numpy(factors), torch.from_numpy(steps.clip(max=1e3)))
        self.register_buffer("pattern", torch.from_numpy(pattern))
        self.register_buffer("groups", torch.from_numpy(groups))

    @property
    def values(self) -> Tensor:
        return self.pattern * self._factors()[self.groups]

    def ties(self) -> Tensor:
        return torch.arange((raw := self._factors.raw).numel()).view(raw.shape)[self.groups.cpu()]


class Pooling(NamedTuple):
    """The shrunk ``weights``, each edge's group, and which edges share their group."""

    weights: Vector
    groups: Any
    is_pooled: Any


def is_noisy(evidence: Evidence, allowed: Any) -> bool:
    """Whether the weights' noise raises the spectral radius by more than `BIAS`."""
    count, weights = len(allowed), evidence.weights
    if allowed.sum() < MANY:
        return False
    errors, is_zero = evidence.errors(), allowed & (weights <= 0).all(-1)
    if (weights < 0).any():  # inhibition is no noise
        is_zero &= evidence.against(weights) < 2
    # For each estimate that is stopped at zero, one is too high by 0.8 standard errors on average.
    excess = 0.8 * np.sqrt(errors * errors.T)[is_zero].sum() / count
    own = np.median(errors.diagonal()) * np.sqrt(2 * np.log(count)) * (allowed.trace() >= FEWEST)
    return bool(max(excess, own) > BIAS)


def pooled(model: Hawkes, data: Any, evidence: Evidence, refit: Refit) -> Pooling:
    """Fit the pooled model, then move back towards the plain weights as far as they earn it."""
    plain, signed, mask = evidence.weights, model.link is not None, model.adjacency.mask
    allowed = np.ones(plain.shape, bool) if mask is None else as_numpy(mask) > 0
    is_own, is_edge = np.eye(len(plain), dtype=bool), allowed.any(-1)
    classes = [x for x in (is_edge & is_own, is_edge & ~is_own) if x.sum() >= FEWEST]
    # A weight between types is in proportion to its target's rate.
    shares = np.where(is_own, 1.0, evidence.rates[:, None] / evidence.rates.mean())
    pattern = (shares[..., None] * allowed).astype(float)
    centre = np.zeros_like(plain)
    for own in classes:
        centre[own] = pattern[own] * np.median(plain[own] / pattern[own].clip(min=1e-300), 0)
    gains, freedom = evidence.against(plain, centre), (plain != centre).sum(-1).clip(min=1)
    classes = [own & ~_discovered(gains, freedom, own) for own in classes]
    is_pooled = np.any(classes, 0) | ~is_edge
    groups = np.zeros(is_own.shape, np.int64)  # which the masked edges keep
    for number, own in enumerate(classes):
        groups[own] = number
    groups[~is_pooled] = len(classes) + np.arange((~is_pooled).sum())
    groups = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
    start = np.where(is_pooled[..., None], (plain + centre) / 2, plain)
    tied = refit(Tied(pattern, groups, start, signed))
    shared, gains = Evidence(model, data).against(tied), evidence.against(plain, tied)
    weights = tied.copy()
    for own in classes:
        if shared[own].sum() < LEAST_GAIN and not (
            signed and _spread(plain[own], gains[own]) > 0.5
        ):
            weights[own] = 0
        elif signed or plain[own].any():
            level = 1 if signed else tied[own].sum() / plain[own].sum()
            weights[own] += _spread(plain[own], gains[own]) * (level * plain[own] - tied[own])
    if not np.array_equal(weights, tied):  # the other parts must suit these weights
        refit(Tied(weights, groups, weights, signed, learn=False))
    return Pooling(weights, groups, is_pooled & is_edge & weights.any(-1))


def _discovered(gains: Vector, freedom: Any, among: Any) -> Any:
    """Which edges differ from the pooled model, by the method of Benjamini and Hochberg."""
    from scipy.stats import chi2, false_discovery_control

    found = np.zeros_like(among)
    found[among] = false_discovery_control(chi2.sf(2 * gains, freedom)[among]) < FALSE_DISCOVERIES
    return found


def _spread(plain: Vector, gains: Vector) -> float:
    """The share of the weights' spread that is no noise, by the rule of James and Stein.

    Noise gains half a nat for each weight that is not at zero.
    """
    return max(0.0, 1 - np.count_nonzero(plain) / 2 / max(gains[plain.any(-1)].sum(), 1e-300))
