"""Starting values for counts by bins. Their cost does not depend on the number of events."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Bins
from torchhawkes.kernels import Parametric
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.sums import summands
from torchhawkes.models import renewal
from torchhawkes.models.adjacency import Reproduction
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.composition import Composition
from torchhawkes.models.starts import shapes, unseen, values
from torchhawkes.models.starts.smoothness import LADDER, Mixture

LONGEST_LAG, MEMORY, BINS_PER_KNOT = 30, 14, 7  # in bins
STEADY_FOR, MIXINGS = 14, 20  # bins over which R(t) counts as steady, and steps of EM


@torch.no_grad()
def initialize(model: Composition, bins: Bins) -> None:
    """As `values.initialize`."""
    axis, width = bins.outline, bins.edges.diff().median().item()
    model.baseline.cut(bins.start, bins.end)
    members = summands(model.kernel)
    for member in members:
        member.settle(bins.span, lambda: min(MEMORY * width, bins.span))
    shares = values.start_shapes(members, lambda unset: _choose(unset, bins, width, model))
    values.confine(model, bins.span, bins.duration)
    model.baseline.choose(lambda build: _best_knots(build, model, bins))
    rates = (bins.counts.double().clamp(min=0.5) / bins.duration).to(model.dtype)
    for own in model.baseline.members():
        if own.is_direct or own.basis() is not None:
            own.quantity.start(rates / 4, rates)  # its own guess would need events
    if model.baseline.hidden is not None:
        model.baseline.hidden.settle(bins)
    model.baseline.start(axis, rates, 0.25)
    adjacency = model.adjacency
    if adjacency.groups_to_guess:
        raise ValueError(
            "Counts by bins give no start for factors. Use a dense or sparse adjacency."
        )
    is_open = isinstance(adjacency, Reproduction) and not adjacency._numbers.is_set
    adjacency.settle(axis, bins.counts, values.median_lag(model.kernel, bins.span), width)
    with unseen.silenced(adjacency, unseen.unseen_types(bins)):
        adjacency.start(rates, shares.to(rates), 1.0)
    renewal.law(model).start_weekday(bins)
    if is_open:
        _start_numbers(model, bins)
    expected = renewal.means(model, bins)
    if (is_lost := bins.scored & (expected == 0) & (bins.table > 0)).any():
        raise ValueError(
            f"Nothing explains {bins.label(is_lost.nonzero()[0])}: no event comes within the "
            "kernel's reach before it. Give the model a baseline for imported cases "
            "(baseline=constant), count those as imported, or start the window later."
        )
    is_used = bins.scored & (expected > 0)
    renewal.law(model).start(bins.table[is_used], expected[is_used])


def knot_price(bins: Bins) -> float:
    """The nats that a knot of a smooth baseline must gain, by the BIC.

    At the AIC's price of one, many knots follow the swings that excitation makes, and replace it.
    """
    return max(1.0, math.log(bins.scored.any(2).sum().item()) / 2)


def _best_knots(build: Callable[[int], Baseline], model: Composition, bins: Bins) -> int:
    """As `smoothness.best_knots`, for all types together, and beside the kernel at its start.

    Counts that vary more than Poisson's from one bin to the next count for as much less.
    """
    bins, mask = bins.to("cpu"), model.adjacency.mask
    is_scored, counts = as_numpy(bins.scored.any(2)), as_numpy(bins.table.sum(2))
    jumps = np.diff(counts) ** 2 / (counts[:, 1:] + counts[:, :-1]).clip(min=1)
    noise = jumps.sum() / max(1, jumps.size)
    lags = renewal.lag_weights(model.kernel, bins.edges.to(model.device))[:, :-1].mean((2, 3)).cpu()
    past = renewal.earlier(bins.sources.sum(2, keepdim=True), lags.shape[1])
    responses = as_numpy(torch.einsum("sbjr,brk->sbk", past, lags))[is_scored]
    responses = responses[:, responses.any(0) & (mask is None or bool(mask.any()))]
    middles = (bins.edges[:-1] + bins.edges.diff() / 2)[is_scored.nonzero()[1]]
    ladder = [n for n in LADDER if n == 1 or n * BINS_PER_KNOT <= is_scored.any(0).sum()]
    scores, weights = [], None
    for knots in ladder:
        baseline = build(knots)
        basis = baseline.basis()[as_numpy(baseline.piece_at(middles))]
        exposure = basis.sum(0).clip(min=1e-9)
        columns = (basis.multiply(1 / exposure).tocsr(), responses / responses.sum(0))
        gain, weights = Mixture(*columns, counts[is_scored] / max(1.0, noise)).best(
            exposure, weights
        )
        scores.append(gain - knots * knot_price(bins))
    return ladder[int(np.argmax(scores))]


def _start_numbers(model: Composition, bins: Bins) -> None:
    """Each piece's events, over those that a reproduction number of one would give."""
    adjacency = cast(Reproduction, model.adjacency)
    own = renewal.Renewal(model, bins.edges, renewal.periods(bins))
    counts, within = bins.table * bins.scored, own.within / own.numbers.clamp(min=1e-300)
    past = own.triggered(renewal.earlier(bins.sources, own.reach)) * own.factors
    exposures = (past + within * bins.sources + own.background) * bins.scored
    basis = adjacency.basis(adjacency.piece_at(bins.edges[:-1] + bins.edges.diff() / 2)).double().T
    guess = (basis @ counts.sum(0) + 0.5) / (basis @ exposures.sum(0) + 1)
    guess *= basis @ exposures.sum(0) > 0  # with no cases to pass it on, no fit would move it
    highest = 0.9 / within.amax(0).clamp(min=1e-9)
    adjacency._numbers.assign(guess.minimum(highest), adjacency._numbers.scale)


class _Ladder(Hints):
    """Lags from half a bin to some dozens, since no lag between two events is known."""

    def __init__(self, bins: Bins, width: float) -> None:
        self.events, self.signed = bins.outline, False
        self.shortest = width / 2
        self.longest = max(min(LONGEST_LAG * width, bins.span / 4), 2 * width)

    def intervals(self, count: int) -> list[tuple[float, float]]:
        lags = np.geomspace(2 * self.shortest, self.longest, 8 + count).tolist()
        return [(lag * (1 - share / 2), lag * share) for lag in lags for share in (1.0, 1.8)]


def _choose(
    families: list[Parametric], bins: Bins, width: float, model: Composition
) -> list[tuple[shapes.Component, float]]:
    """For each family, the candidates that best predict the counts of all types together."""
    hints, chosen = _Ladder(bins, width), []
    sources, counts = bins.sources.sum(2, keepdim=True).cpu(), as_numpy(bins.table.sum(2))
    is_scored = as_numpy(bins.scored.any(2))
    stretches = np.arange(counts.shape[1]) // STEADY_FOR * bool(model.adjacency.varies_by)
    stretches = np.broadcast_to(stretches, counts.shape)[is_scored]
    for owner in families:
        scores = {}
        for shape in shapes.candidates(owner, hints):
            with contextlib.suppress(ValueError):  # it is outside the family's range
                lags = renewal.lag_weights(owner.like(*shape), bins.edges.cpu())[:, :-1, 0, 0, 0]
                past = (renewal.earlier(sources, lags.shape[1])[:, :, 0] * lags).sum(2)
                scores[shape] = _score(counts[is_scored], as_numpy(past)[is_scored], stretches)
        best = sorted(scores, key=scores.__getitem__, reverse=True)[: owner.components]
        share = 0.7 / model.kernel.components
        chosen += [(shapes.Component(owner, shape, np.empty(0)), share) for shape in best]
    return chosen


def _score(counts: Any, past: Any, stretches: Any) -> float:
    """Poisson's log-likelihood for one background, and a weight on ``past`` in each stretch."""
    exposures = np.bincount(stretches, past) + 1e-100
    background, weights = counts.mean() / 10, np.bincount(stretches, counts) / exposures
    for _ in range(MIXINGS):
        gradients = counts / (background + weights[stretches] * past + 1e-100)
        background *= gradients.mean()
        weights *= np.bincount(stretches, gradients * past) / exposures
    means = background + weights[stretches] * past + 1e-100
    return float((counts * np.log(means) - means).sum())
