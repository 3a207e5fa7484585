"""The curvature of a loss at a fit, and the covariance of the estimates that follows from it.

The losses are sums over the target types. So the Hessian has a block for each type and a border
for the shared parameters. Newton's blocks hold its entries for the NLL's rates and weights. For
each of the others, one difference of gradients gives a column of every block.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchhawkes.core.checks import require_memory
from torchhawkes.core.parameters import Role
from torchhawkes.losses import NLL
from torchhawkes.optim import Vector
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import Newton
from torchhawkes.trainers.capabilities import features
from torchhawkes.trainers.newton.sampled import curvature_of
from torchhawkes.trainers.objective import Objective, targets

PROBE, PROBE_OF_KINKS = 1e-5, 1e-2  # gradients jump where a kink passes a lag in the data
FLAT = 1e-6  # the least eigenvalue that counts, at a unit diagonal
PARTS = 100  # of the data, for the sandwich


class Covariance(NamedTuple):
    """``blocks + factor @ factor.T``, of the objective's entries."""

    blocks: Any
    factor: Vector
    is_known: NDArray[np.bool_]

    def times(self, vectors: Vector) -> Vector:
        return self.blocks @ vectors + self.factor @ (self.factor.T @ vectors)

    def variances(self, rows: Any) -> Vector:
        """Of each linear function in the sparse matrix ``rows``."""
        own = np.ravel((rows @ self.blocks).multiply(rows).sum(1))
        return own + np.square(rows @ self.factor).sum(1)


def inverse_hessian(objective: Objective, is_free: NDArray[np.bool_]) -> Covariance:
    """Of the loss's total, with the other entries held. Flat directions are marked as unknown."""
    rows, size = targets(objective, objective.model), len(is_free)
    shared, own = np.flatnonzero(is_free & (rows < 0)), np.flatnonzero(is_free & (rows >= 0))
    is_linear, newtons = _newtons_blocks(objective)
    own = own[np.lexsort((is_linear[own], rows[own]))]
    groups = np.split(own, np.flatnonzero(np.diff(rows[own])) + 1)
    ranks = np.concatenate([np.arange(len(group)) for group in groups])
    probed = ranks[~is_linear[own]].max(initial=-1) + 1  # in each group, the first so many
    probes = [own[ranks == rank] for rank in range(probed)] + list(shared[:, None])
    require_memory("The Hessian", 40 * len(probes) * is_free.sum(), "Use method='bootstrap'.")
    point, loss = objective.read(), objective.loss
    gradient, kept = objective(point, must_exist=True)[1], np.concatenate([own, shared])
    steps = objective.each(lambda part: PROBE_OF_KINKS if objective.moves_kinks(part) else PROBE)
    columns = np.zeros((len(probes), len(kept)))
    for column, entries in zip(columns, progress(probes, "Curvature"), strict=True):
        move, lengths = np.zeros(size), np.full(size, steps[entries[0]])
        move[entries] = steps[entries]
        if rows[entries[0]] >= 0:
            by_row = np.ones(objective.model.num_types)
            by_row[rows[entries]] = steps[entries]
            lengths = by_row[rows]
        change = objective(point + move, must_exist=True)[1] - gradient
        if rows[entries[0]] < 0 and (point - move >= objective.lower).all():
            # Shapes often lie along a narrow ridge, which the error of one side would hide.
            change = (change + gradient - objective(point - move, must_exist=True)[1]) / 2
        column[:] = (change / lengths)[kept]
    objective.write(point)
    columns *= objective.scale * loss.size(objective.events)

    is_known, border = is_free.astype(bool), columns[len(probes) - len(shared) :].T
    inverses, cuts = [], np.cumsum([0, *map(len, groups)])
    for group, first in zip(groups, cuts, strict=False):
        block, count = np.empty((len(group), len(group))), min(probed, len(group))
        block[:count] = columns[:count, first : first + len(group)]
        block[count:, :count] = block[:count, count:].T
        if count < len(group):
            block[count:, count:] = newtons(group[count:])
        inverse, is_known[group] = _inverse(block)
        inverses.append(inverse)
    blocks = sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, inverses))))
    leaning = blocks @ border[: len(own)]
    corner = border[len(own) :]
    inverse, is_known[shared] = _inverse(corner - border[: len(own)].T @ leaning, np.diag(corner))
    values, vectors = np.linalg.eigh(inverse)
    factor = np.zeros((size, len(shared)))
    factor[kept] = np.vstack([-leaning, np.eye(len(shared))]) @ (
        vectors * values.clip(min=0) ** 0.5
    )
    spread = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (size, len(own)))
    return Covariance(spread @ blocks @ spread.T, factor, is_known)


def _newtons_blocks(objective: Objective) -> tuple[NDArray[np.bool_], Callable[[Any], Vector]]:
    """The entries in which λ is linear, and the Hessian of any of those that share a target.

    There the NLL's Hessian is exactly Newton's sum of outer products, which takes one pass.
    """
    model, is_linear = objective.model, np.zeros(sum(objective.sizes), bool)
    is_plain = type(objective.loss) is NLL and not objective.events.is_binned and model.is_linear
    if not is_plain or Newton.objection(features(model, objective.penalty)):
        return is_linear, np.empty
    curvature = curvature_of(objective, is_whole=True)
    if curvature.is_too_large:  # probes need only the free entries
        return is_linear, np.empty
    is_linear = objective.has_role(Role.WEIGHT, *[Role.RATE] * model.baseline.is_direct)
    blocks = curvature.at(objective.read()) * objective.size
    targets, places = np.divmod(curvature.order.argsort(), curvature.own)
    return is_linear, lambda own: blocks[targets[own[0]]][np.ix_(places[own], places[own])]


def _inverse(matrix: Vector, diagonal: Vector | None = None) -> tuple[Vector, Any]:
    """Over the directions that curve upwards, and which entries have no part in the others."""
    diagonal = np.diag(matrix) if diagonal is None else diagonal
    scales = np.where(diagonal > 1e-12, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * scales * scales[:, None])
    is_curved = values > FLAT
    kept = vectors[:, is_curved] * scales[:, None]
    return kept / values[is_curved] @ kept.T, np.square(vectors[:, ~is_curved]).sum(1) < 1e-2


def sandwich(objective: Objective, inverse: Covariance, loss: Any) -> Covariance:
    """The gradients of separate parts of the data are uncorrelated, so their spread is the meat."""

    model, gradients = objective.model, []
    for part in progress(objective.events.blocks(PARTS, model.reach()), "Sandwich", total=PARTS):
        gradients.append(objective.gradient(loss.total(model, part)))
    scores = np.transpose(gradients - np.mean(gradients, 0))
    factor = inverse.times(scores) * math.sqrt(len(gradients) / max(1, len(gradients) - 1))
    return Covariance(0 * inverse.blocks, factor, inverse.is_known)
