"""Which types really excite which.

A p-value comes from Wald's statistic at the likelihood's maximum, and from that statistic's law on
the boundary. It errs on the high side with several components, and where no other edge fixes the
kernel's shape.
"""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.inference.uncertainty import on_boundary
from torchhawkes.core.checks import as_numpy, checked_level, require_memory
from torchhawkes.core.parameters import Role, fitted, learned
from torchhawkes.data import Events
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.hawkes import require_hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.flat import joined
from torchhawkes.trainers import LBFGS, Newton
from torchhawkes.trainers.capabilities import features
from torchhawkes.trainers.many import quietly
from torchhawkes.trainers.objective import Objective

PINNING = 25.0  # the squared z of a weight that is large enough to fix its component's shape


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EdgeTests:
    """The outcome of `edge_tests`. Each tensor is ``[D, D]``, by target and source.

    Attributes:
        pvalues: Of the source having no effect on the target. One where there is no such edge.
        is_tested: Where the model has an edge.
    """

    pvalues: Tensor
    is_tested: Tensor

    def discoveries(self, level: float = 0.05) -> Tensor:
        """Choose the edges to believe in, by Benjamini and Hochberg's rule.

        Args:
            level: The false discovery rate: the mean share of the chosen edges that may be false.

        Returns:
            ``[D, D]`` booleans, by target and source.
        """
        from scipy.stats import false_discovery_control

        found = torch.zeros_like(self.is_tested)
        adjusted = false_discovery_control(self.pvalues[self.is_tested].numpy())
        found[self.is_tested] = torch.tensor(adjusted <= checked_level(level))
        return found

    def __repr__(self) -> str:
        found, tested = int(self.discoveries().sum()), int(self.is_tested.sum())
        return f"{found:,} of {tested:,} edges are found, at a false discovery rate of 5%."


def edge_tests(model: Hawkes, events: Events) -> EdgeTests:
    """Test each edge of a dense or sparse model against a weight of zero, given all the others.

    A copy of the model is fitted by maximum likelihood, so no penalty biases the tests. Wald's
    statistic is referred to the mixture of chi-squares that it follows on the boundary. Where no
    other edge fixes the kernel's shape, the p-value allows for the search over shapes too. Like any
    test it needs a model that fits: a drift that two types share looks like an edge. See `verdict`.

    Args:
        model: The model whose edges are tested. It stays as it is.
        events: The events to fit and test on.

    Returns:
        An `EdgeTests`, with a p-value for each edge.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=[[0, 0], [0.4, 0]]).simulate(2000)
        >>> th.edge_tests(th.Hawkes(2), events).discoveries(0.05).tolist()
        [[False, False], [True, False]]
    """
    from scipy import stats

    require_hawkes(model, "edge_tests")
    if reason := objection(model):
        raise ValueError(reason)
    events = model.scored(events.completed() if model.is_rounded(events) else events)
    count = model.num_types
    require_memory(f"Tests of edges among {count:,} types", 20 * count**2, "Use fewer types.")
    trainer = LBFGS() if Newton.objection(features(model, Penalty())) else Newton()
    result = quietly(copy.deepcopy(model).double(), events, trainer)
    if not result.converged:
        raise ValueError(
            f"The tests need the likelihood's maximum, which was not found. {result.message}"
        )
    model, listed, mask = result.model, result.model.adjacency.listed(), result.model.adjacency.mask
    with torch.enable_grad():
        squares, singles = _wald(model, events)
    allowed = (
        np.ones(singles.shape, bool) if mask is None else as_numpy(mask).reshape(singles.shape) > 0
    )
    sizes, freedom = allowed.sum(1), np.arange(1, singles.shape[1] + 1)[:, None]
    if model.link:
        pvalues = stats.chi2.sf(squares, sizes.clip(1))
    else:  # each weight leaves zero half the time, and less often where the components overlap
        pvalues = (stats.binom.pmf(freedom, sizes, 0.5) * stats.chi2.sf(squares, freedom)).sum(0)
    loose = _loose_shapes(model, singles, allowed)
    pvalues += (loose > 0) * stats.chi2.sf(squares, (sizes + loose).clip(1))
    pairs = tuple(listed[0].cpu().T if listed else torch.ones(count, count).nonzero().T)
    found = EdgeTests(
        torch.ones(count, count, dtype=torch.float64), torch.zeros(count, count, dtype=torch.bool)
    )
    found.pvalues[pairs] = torch.from_numpy(np.where(squares > 0, pvalues, 1).clip(max=1))
    found.is_tested[pairs] = torch.from_numpy(sizes > 0)
    return found


def objection(model: Any) -> str | None:
    """Why `edge_tests` does not serve this model, if it does not."""
    roles = {part.role for part in learned(model.adjacency).values()}
    if roles != {Role.WEIGHT} or model.surface is not None or model.adjacency.varies_by:
        return (
            "Only an edge with weights of its own can be tested. Fit a dense or a sparse adjacency."
        )
    return None


def _wald(model: Hawkes, events: Events) -> tuple[Vector, Vector]:
    """``[E]`` for each edge, and ``[E, K]`` for each weight alone. The shapes are held."""
    from torchhawkes.analysis.inference.information import inverse_hessian

    objective = Objective(model, events, NLL(), Penalty())
    (part,) = learned(model.adjacency).values()
    is_own = objective.each(lambda own: bool({"target", "edge"} & set(own.named_axes())))
    is_own &= ~objective.has_role(Role.SHAPE, Role.DECAY) & ~objective.each(lambda own: own.idle())
    is_free = is_own & ~joined(map(on_boundary, objective.pieces)).astype(bool)
    if model.adjacency.mask is not None:
        is_free[objective.pieces[part]] &= as_numpy(model.adjacency.mask).ravel() > 0
    covariance = inverse_hessian(objective, is_free)
    entries = np.arange(len(is_free))[objective.pieces[part]].reshape(-1, model.kernel.components)
    # Two like components may share a weight in any way. But like sources cannot be told apart.
    weights = (objective.read() * (covariance.is_known if entries.shape[1] == 1 else is_free))[
        entries
    ]
    rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
    blocks = covariance.blocks[rows.ravel(), columns.ravel()].reshape(rows.shape)
    blocks = blocks + covariance.factor[entries] @ covariance.factor[entries].mT
    squares = np.vecdot(weights, np.matvec(np.linalg.pinv(blocks, 1e-10, hermitian=True), weights))
    variances = np.diagonal(blocks, axis1=1, axis2=2)
    return squares, weights**2 / np.where(variances > 0, variances, np.inf)


def _loose_shapes(model: Hawkes, singles: Vector, allowed: Any) -> Vector:
    """``[E]``, how many parameters of shape would be undetermined without each edge."""
    is_large = singles > PINNING
    is_alone, counts = is_large.sum(0) - is_large == 0, np.zeros(len(singles))
    for member, run in model.kernel.runs():
        counts += len(fitted(member)) * ((is_alone | member.per_pair) & allowed)[:, run].sum(1)
    others = sum(len(fitted(part)) for part in (model.impact, model.space) if part is not None)
    return counts + others * is_alone.all(1)
