"""How far a model lies from a truth.

`relative_l2` and `wasserstein` are the measures of Cartea, Cohen and Labyad (2021). They add a term
for the baseline to one for the triggering functions φ, whatever the two models' kernels are. The
last four are those of Tran (2015), for networks. Two more score predictions of several events.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.diagnostics.matching import (
    optimal_transport_distance as optimal_transport_distance,
)
from torchhawkes.analysis.diagnostics.matching import temporal_map as temporal_map
from torchhawkes.core.checks import as_numpy, finite_array, positive_number, require_memory
from torchhawkes.core.typing import ArrayLike, Values
from torchhawkes.data import Events
from torchhawkes.data.columns import label_column
from torchhawkes.kernels import forms
from torchhawkes.models import Hawkes


@torch.no_grad()
def relative_l2(model: Hawkes, truth: Hawkes) -> float:
    r"""Measure a model's squared error relative to the truth.

    .. math:: \|\mu - \mu^*\|^2 / \|\mu^*\|^2 + \|\varphi - \varphi^*\|^2 / \|\varphi^*\|^2

    Here φ holds the triggering functions of all pairs, and a star marks the truth. The norms are
    squared, as in the paper.

    Args:
        model: A fitted model.
        truth: The model that generated the data.

    Returns:
        The error, which is zero for the truth itself.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> model, truth = th.Hawkes(1, None, 1.1, 0.6), th.Hawkes(1, None, 1.0, 0.5)
        >>> round(th.metrics.relative_l2(model, truth), 6)
        0.05
    """
    model, truth = _on_cpu(model), _on_cpu(truth)
    for each in (model, truth):
        each.kernel.check_squares()
    knots, (found, true) = _tabulated(model, truth)
    sizes = truth.baseline.rate.square().sum(), _integral(knots, true.square()).sum()
    if min(sizes) == 0:
        raise ValueError(
            "truth has no baseline or no triggering to be relative to. Use wasserstein."
        )
    errors = (
        (model.baseline.rate - truth.baseline.rate).square(),
        _integral(knots, (found - true).square()),
    )
    return sum(error.sum().item() / size.item() for error, size in zip(errors, sizes, strict=True))


@torch.no_grad()
def wasserstein(model: Hawkes, truth: Hawkes) -> float:
    """Measure a model's distance from the truth, in a way that is fair to a shifted kernel.

    It is ``Σ|μ − μ*|``, plus for each pair the difference in the mass of its triggering function φ,
    and the earth mover's distance between the two shapes. For that distance each ``|φ|`` is scaled
    to unit mass, so it is in units of time. It is left out where either has no mass.

    Args:
        model: A fitted model.
        truth: The model that generated the data.

    Returns:
        The distance, which is zero for the truth itself.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> slow, quick = (th.Hawkes(1, th.kernels.Exponential(b), 1.0, 0.5) for b in (1.0, 2.0))
        >>> round(th.metrics.wasserstein(slow, quick), 6)  # the mean lags are 1 and 0.5
        0.5
    """
    model, truth = _on_cpu(model), _on_cpu(truth)
    knots, values = _tabulated(model, truth)
    masses = [_integral(knots, own.abs()) for own in values]
    found, true = (
        forms.Table.of_tail(knots, own.abs() / mass).at(forms.nodes(knots))
        for own, mass in zip(values, masses, strict=True)
    )
    distances = _integral(knots, (found - true).abs())[(masses[0] > 0) & (masses[1] > 0)]
    errors = (model.baseline.rate - truth.baseline.rate, masses[0] - masses[1], distances)
    return sum(error.abs().sum().item() for error in errors)


@torch.no_grad()
def l1_error(model: Hawkes, truth: Hawkes, window: float) -> float:
    """Integrate the absolute error of the triggering functions, and sum it over the pairs.

    Args:
        model: A fitted model.
        truth: The model that generated the data.
        window: The integral runs over the lags from zero to this.

    Returns:
        The error, in children per event.

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> model, truth = th.Hawkes(1, adjacency=0.6), th.Hawkes(1, adjacency=0.5)
        >>> round(th.metrics.l1_error(model, truth, window=50), 6)
        0.1
    """
    model, truth = _on_cpu(model), _on_cpu(truth)
    knots, (found, true) = _tabulated(model, truth, reach=positive_number("window", window))
    return _integral(knots, (found - true).abs()).sum().item()


def nmi(labels: Values, truth: Values) -> float:
    """Compare two groupings by their normalised mutual information.

    Args:
        labels: The group that was found for each item.
        truth: The true group of each item. The names of the groups do not matter.

    Returns:
        The mutual information over the mean of the two entropies. It is 1 for the same grouping,
        and near 0 for unrelated ones.

    Example:
        >>> th.metrics.nmi([0, 0, 1, 1], ["b", "b", "a", "a"])
        1.0
    """
    from scipy.stats import entropy

    first, second = (
        np.unique(label_column(name, values, len(labels)), return_inverse=True)[1]
        for name, values in (("labels", labels), ("truth", truth))
    )
    both = np.unique(first * len(first) + second, return_counts=True)[1]
    apart = entropy(np.bincount(first)) + entropy(np.bincount(second))
    return float(np.clip(2 - 2 * entropy(both) / apart, 0, 1)) if apart else 1.0


def rank_correlation(values: ArrayLike, truth: ArrayLike) -> float:
    """Compute Kendall's rank correlation: concordant less discordant pairs, over all pairs.

    Args:
        values: The estimates, as a vector or a matrix.
        truth: The true values, of the same shape.

    Returns:
        A number from -1 to 1. For matrices, it is the mean over the columns.

    Example:
        >>> round(th.metrics.rank_correlation([0.1, 0.5, 0.3], [1, 2, 3]), 3)
        0.333
    """
    from scipy.stats import kendalltau

    first, second = finite_array("values", values), finite_array("truth", truth)
    if first.shape != second.shape or first.ndim not in (1, 2) or len(first) < 2:
        raise ValueError(
            f"The shapes {first.shape} and {second.shape} must agree, with two rows or more."
        )
    if first.ndim == 2:
        return float(np.mean(list(map(rank_correlation, first.T, second.T))))
    counts = (np.unique(own, return_counts=True)[1] for own in (first, second))
    untied = math.prod(1 - (n * (n - 1)).sum() / (len(first) * (len(first) - 1)) for n in counts)
    return float(kendalltau(first, second).statistic * untied**0.5) if untied else 0.0


@torch.no_grad()
def relative_error(model: Hawkes, truth: Hawkes) -> float:
    """Measure the mean relative error of the branching matrix, where the truth is not zero.

    Args:
        model: A fitted model.
        truth: The model that generated the data.

    Returns:
        The mean of ``|A − A*| / |A*|``, where ``A*`` is the true matrix.

    Example:
        >>> model, truth = th.Hawkes(1, adjacency=0.6), th.Hawkes(1, adjacency=0.5)
        >>> round(th.metrics.relative_error(model, truth), 6)
        0.2
    """
    found, true = (as_numpy(each.branching_matrix()) for each in (model, truth))
    if found.shape != true.shape or not true.any():
        raise ValueError("truth must have the model's number of types, and a weight above zero.")
    return float(np.abs(found[true != 0] / true[true != 0] - 1).mean())


@torch.no_grad()
def predictive_likelihood(model: Hawkes, events: Events) -> float:
    """Score a model on events that were held out of its fit.

    Args:
        model: A fitted model.
        events: The held-out events. Earlier ones may stay as history, as after `Events.window`.

    Returns:
        The log-likelihood per scored event, in nats. Higher is better.

    Example:
        >>> poisson = th.Hawkes(1, baseline=1.0, adjacency=0.0)
        >>> round(th.metrics.predictive_likelihood(poisson, th.Events([0.5, 2.0], end=3)), 6)
        -1.5
    """
    return model.log_likelihood(events).item() / max(1, events.num_scored)


def _on_cpu(model: Hawkes) -> Hawkes:
    """The two models of a comparison may lie on different devices."""
    return model if model.device.type == "cpu" else copy.deepcopy(model).cpu()


def _tabulated(*models: Hawkes, reach: float = math.inf) -> tuple[Tensor, list[Tensor]]:
    """Panels that suit both models, and each one's φ at their nodes, ``[B, ORDER, D, D]``."""
    if len({model.num_types for model in models}) > 1:
        raise ValueError(f"The models have {[m.num_types for m in models]} types. They must agree.")
    if any(not model.baseline.is_steady for model in models):
        raise ValueError(
            "These measures need constant baselines. Compare baseline.at(times) instead."
        )
    knots = forms.subdivided(torch.cat([model.kernel.knots(reach) for model in models]).unique(), 8)
    lags, count = forms.nodes(knots), models[0].num_types
    require_memory(
        f"Comparing {count} types", 80 * lags.numel() * count**2, "Compare branching_matrix()."
    )
    return knots, [
        model.triggering(lags).double().view(*lags.shape, count, count) for model in models
    ]


def _integral(knots: Tensor, values: Tensor) -> Tensor:
    weights = forms.node_weights(knots)
    return torch.einsum("bn,bnij->ij", weights, values)
