"""Tests of fit that keep their size after fitting.

A fit pulls the statistic of each of the `probes` towards zero, as far as the probe resembles the
gradient of log λ in the parameters. Neyman's C(α) test takes that part out of the statistic and out
of its variance. What is left has the same law whether the parameters were fitted or not.
"""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.analysis.diagnostics.rescaling import pooled
from torchhawkes.analysis.diagnostics.residual_tests import PER_PROBE, Array, Probes
from torchhawkes.analysis.diagnostics.scores import Scores, scores
from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import learned
from torchhawkes.data import Events
from torchhawkes.data.observations import recorded
from torchhawkes.models import Hawkes, Model
from torchhawkes.models.base import Predictor, checked_model

PER_PARAMETER = 10  # the events that a type needs for each parameter that is allowed for
LEAST_VARIANCE = 0.01  # a statistic is dropped if the fit leaves a smaller share of its variance
FLAT = 1e-5  # likewise for a parameter's score, given the other parameters
LEAST_FREEDOM, EVENTS_PER_FREEDOM = 30, 15  # of the variances, as found from simulations
PARAMETERS_SHARE = 0.02  # of the overall level, for the test of the parameters' values
CONTRADICTED = 1e-3  # below this p-value, the parameters were not fitted to these events


class GoodnessOfFit(NamedTuple):
    """The outcome of `goodness_of_fit`. A small p-value speaks against the model.

    Attributes:
        pvalue: That of all the `tests` together.
        statistic: The Kolmogorov–Smirnov distance of the pooled residuals from Exp(1).
        statistics, pvalues: ``[D]``, that distance and the test of the gaps for each type. A type
            with no events has a distance of zero, and as its p-value the chance of no events.
        correlation, independence_pvalue: Of the ranks of each pooled residual and the next.
        tests: The p-values of ``"gaps"``, for the residuals' distribution; ``"trend"``, for their
            cumulative sum over time; ``"dispersion"``, for counts that vary more or less than the
            model expects, at several scales; and ``"parameters"``, for values that the likelihood
            contradicts. The last is one for a model that was fitted to these events, or has a link.
    """

    statistic: float
    pvalue: float
    statistics: Tensor
    pvalues: Tensor
    correlation: float
    independence_pvalue: float
    tests: dict[str, float]


@torch.no_grad()
def goodness_of_fit(model: Predictor, events: Any, fitted: bool = False) -> GoodnessOfFit:
    """Test whether ``model`` could have made ``events``. A small p-value says that it could not.

    The p-values allow for the parameters having been fitted to these very events, with no refit.
    They hold on new events too. It costs about one pass over the events for each of a type's
    parameters, and 64 passes at most. A `SequenceModel` has too many weights to allow for, so test
    it on events that it was not trained on.

    Args:
        model: A fitted model.
        events: The events to test on. They may be those of the fit, or new ones.
        fitted: True says that the model was fitted to ``events``, so that its parameters' values
            are not tested. Pass it after a fit with a penalty or by least squares, which ends at
            other values than the likelihood would choose.

    Returns:
        A `GoodnessOfFit`, whose ``pvalue`` is that of all its tests together.

    References:
        Ogata (1988), *Statistical models for earthquake occurrences and residual analysis for point
        processes*.

    Example:
        >>> events = th.Hawkes(1, th.kernels.PowerLaw(0.1, 1.5), 0.5, 0.5).simulate(5000)
        >>> th.goodness_of_fit(th.fit(th.Hawkes(1), events).model, events).pvalue < 0.01
        True
    """
    from scipy import stats

    own = checked_model(model).estimate
    events, by_type, integrals = own.rescaled(recorded(events))
    if not events.num_scored:
        raise ValueError("events has no scored event to test. Widen its window.")
    gaps, sizes = as_numpy(pooled(by_type, integrals)), as_numpy(events.counts)
    probes, found = _probes_and_scores(own, events)
    # Types too small for a test or a correction of their own share the last row, to save memory.
    is_apart = sizes >= min(2 * PER_PROBE, PER_PARAMETER * max(1, found.derivs.shape[1]))
    plain, corrected, parameters = _statistics(found, events, gaps, probes, is_apart)
    law = corrected if fitted or parameters > CONTRADICTED else plain
    # Where a link cuts λ off at zero, the gradient of log λ has no variance to test it against.
    tests_parameters = bool(found.derivs.numel()) and not (fitted or own.link)
    parameters = parameters if tests_parameters else 1.0

    def pvalue(name: str, *given: str) -> float:
        return law.pvalues(probes, [0], name, *given).item()

    tests = {name: pvalue(name) for name in ("gaps", "trend", "dispersion")}
    # Tested given the gaps, the other two are independent of them, and nearly so of each other.
    apart = [tests["gaps"], pvalue("trend", "gaps"), pvalue("dispersion", "gaps")]
    overall = stats.chi2.sf(-2 * np.log(np.clip(apart, 1e-300, 1)).sum(), 2 * len(apart))
    if tests_parameters:
        overall = min(1, overall / (1 - PARAMETERS_SHARE), parameters / PARAMETERS_SHARE)

    distances = np.array([_distance(as_numpy(own)) for own in by_type])
    pvalues, is_large = np.exp(-as_numpy(integrals)), sizes >= 2 * PER_PROBE
    is_small = (sizes > 0) & ~is_large
    pvalues[is_small] = stats.kstwo.sf(distances[is_small], sizes[is_small])
    ignored = np.zeros((is_large.sum(), len(probes.names)), bool)
    ignored[:, 1 : 1 + len(probes.ages)] = probes.ages * PER_PROBE > sizes[is_large, None]
    pvalues[is_large] = law.pvalues(probes, 1 + _rows(is_apart)[is_large], "gaps", ignored=ignored)
    ranks = stats.rankdata(gaps) - (len(gaps) + 1) / 2
    return GoodnessOfFit(
        float(_distance(gaps)),
        float(overall),
        torch.from_numpy(distances),
        torch.from_numpy(pvalues),
        float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1e-300)),
        pvalue("independence"),
        tests | {"parameters": parameters},
    )


@functools.singledispatch
def _probes_and_scores(model: Model, events: Events) -> tuple[Probes, Scores]:
    """What to look for in the residuals, and the directions in which a fit has moved the model."""
    size, count = events.num_scored, events.num_types
    derivs, by_type = (events.times.new_zeros(rows, 0) for rows in (len(events), count))
    return Probes(size, count, 0, 1.0), Scores(derivs, by_type, by_type[0], by_type.bool())


@_probes_and_scores.register
def _(model: Hawkes, events: Events) -> tuple[Probes, Scores]:
    size, count = events.num_scored, events.num_types
    spare = sum(part.raw.numel() for part in learned(model.baseline).values()) - count
    background = model.baseline.on(events).integral().item()
    probes = Probes(size, count, max(0, spare), background / size)
    return probes, scores(copy.deepcopy(model).double(), events)


class _Law(NamedTuple):
    """The M statistics of all types together, then of each row of types: ``[1 + R, M, ...]``."""

    values: Array
    covariances: Array
    variances: Array  # before any correction

    def pvalues(
        self, probes: Probes, rows: Array | list[int], name: str, *given: str, ignored: Any = False
    ) -> Array:
        """Of the chi-square test ``name``, less what the ``given`` tests explain of it."""
        from scipy import stats

        scales = np.where(ignored, np.inf, self.variances[rows].clip(min=1e-12)) ** -0.5
        values = self.values[rows] * scales
        covariances = self.covariances[rows] * scales[:, None] * scales[..., None]
        own, others = probes.names == name, np.isin(probes.names, given)
        across, plain = covariances[:, own][..., others], covariances[:, own][..., own]
        derivs = across @ _inverse(covariances[:, others][..., others], LEAST_VARIANCE)
        left = values[:, own] - np.matvec(derivs, values[:, others])
        squares, count = _chi_square(left, plain - derivs @ across.mT, LEAST_VARIANCE)
        # The variances come from the same events, which lengthens the tail as it does Student's t.
        freedom = LEAST_FREEDOM + self.variances[rows, 0] / EVENTS_PER_FREEDOM
        squares = freedom * np.log1p(squares / freedom)
        return np.where(count > 0, stats.ncx2.sf(squares, count.clip(1), probes.biases[name]), 1.0)


def _rows(is_apart: Array) -> Array:
    """Each type's row among the statistics. Those that are not apart share the last."""
    return np.where(is_apart, is_apart.cumsum() - 1, is_apart.sum())


def _statistics(
    found: Scores, events: Events, gaps: Array, probes: Probes, is_apart: Array
) -> tuple[_Law, _Law, float]:
    """The probes' statistics as they are and after the correction, and the parameters' p-value."""
    from scipy import stats

    rows, count, width = _rows(is_apart), int(is_apart.sum()) + 1, len(probes.names)
    order = torch.arange(len(events), device=events.device)[events.scored]
    order = order[events.types[order].argsort(stable=True)]
    groups, size = torch.from_numpy(rows)[events.types[order].cpu()], width + found.derivs.shape[1]
    sums, products = (torch.zeros(count, *[size] * n, dtype=torch.float64) for n in (1, 2))
    for run, heights, terms in probes.terms(gaps, as_numpy(events.times[order])):
        sums[:, :width].index_add_(0, groups[run], torch.from_numpy(terms))
        vectors = torch.cat([torch.from_numpy(heights), found.derivs[order[run]].cpu()], 1)
        products += ops.outer_sums(vectors, groups[run], count)
    values, blocks, own = sums.numpy(), products.numpy(), slice(width, width + found.own)
    values[:-1, own] = as_numpy(found.by_type)[is_apart]
    values[0, own.stop :] = as_numpy(found.shared)

    # The correction needs enough events for each parameter, and leaves out those on a bound.
    sizes = np.append(as_numpy(events.counts)[is_apart], 0)
    has_enough = np.where(np.arange(size - width) < found.own, sizes[:, None], len(gaps))
    is_pinned = as_numpy(found.is_pinned)[np.append(np.flatnonzero(is_apart), 0)]
    is_used = ~is_pinned & (has_enough >= PER_PARAMETER * (size - width))
    scales = np.ones((count, size))
    lengths = np.diagonal(blocks, axis1=1, axis2=2)[:, width:].copy()
    lengths[:, found.own :] = lengths[:, found.own :].sum(0)
    scales[:, width:] = np.where(is_used & (lengths > 0), lengths, np.inf) ** -0.5
    values, blocks = values * scales, blocks * scales[:, None] * scales[..., None]
    uncorrected, plain = _pooled_first(values[:, :width], blocks[:, :width, :width])
    steady = probes.steadied(plain, plain)
    variances = np.diagonal(steady, axis1=1, axis2=2)

    # First take out each type's own parameters, and then the shared ones.
    squares, freedom = (x.sum() for x in _chi_square(values[:, own], blocks[:, own, own], FLAT))
    derivs = blocks[:, :, own] @ _inverse(blocks[:, own, own], FLAT)
    values, blocks = values - np.matvec(derivs, values[:, own]), blocks - derivs @ blocks[:, own]
    values, blocks, shared = *_pooled_first(values, blocks), slice(own.stop, None)
    more = _chi_square(values[0, shared], blocks[0, shared, shared], FLAT)
    derivs = blocks[:, :, shared] @ _inverse(blocks[0, shared, shared], FLAT)
    values, blocks = values - derivs @ values[0, shared], blocks - derivs @ blocks[:, shared]
    # Each fitted rate makes the counts in any stretch vary a little less.
    values[0, :width] += (probes.names == "dispersion") * is_used[:, : found.own].any(1).sum()
    parameters = stats.chi2.sf(squares + more[0], max(1, freedom + more[1]))
    corrected = _Law(
        values[:, :width], probes.steadied(blocks[:, :width, :width], plain), variances
    )
    return _Law(uncorrected, steady, variances), corrected, float(parameters)


def _pooled_first(*by_type: Array) -> list[Array]:
    return [np.concatenate([own.sum(0, keepdims=True), own]) for own in by_type]


def _inverse(matrices: Array, least: float) -> Array:
    """Over the directions whose variance is above ``least``."""
    sizes, vectors = np.linalg.eigh(matrices)
    return vectors / np.where(sizes > least, sizes, np.inf)[..., None, :] @ vectors.mT


def _chi_square(values: Array, covariances: Array, least: float) -> tuple[Array, Array]:
    """The statistic, and its degrees of freedom."""
    inverse = _inverse(covariances, least)
    freedom = (inverse * covariances).sum((-1, -2)).round()
    return np.vecdot(values, np.matvec(inverse, values)), freedom


def _distance(gaps: Array) -> float:
    if not len(gaps):
        return 0.0
    excess = -np.expm1(-np.sort(gaps)) - np.arange(len(gaps)) / len(gaps)
    return max(excess.max(), 1 / len(gaps) - excess.min())
