"""The least-squares error for fixed shapes: a non-negative quadratic program for each target."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.losses import LSE, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, intensities
from torchhawkes.models.baselines import FLOOR
from torchhawkes.models.responses.picking import response
from torchhawkes.trainers.base import Trainer, checked_loss, checked_penalty
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.running import Run, Stop

Array = NDArray[np.float64]

MAX_UNKNOWNS = 4096  # for one target
RIDGE = 1e-13  # relative to the diagonal; it settles weights that the data cannot tell apart


class QP(Trainer):
    """The exact minimum of the `LSE` in the baseline and the weights, when all else is fixed.

    An active-set method solves it, so there is no tolerance, and zeros are exact. With
    ``Exponential(decays, learn=False)`` this is the usual fit of a sum of exponentials.

    Args:
        loss: An `LSE`, to choose its method or tolerance.
        penalty: L1, L2 or their sum.
        progress: Show a progress bar once a fit has taken two seconds.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(10_000)
        >>> model = th.Hawkes(1, th.kernels.Exponential([0.3, 1.0, 3.0], learn=False))
        >>> round(th.fit(model, events, th.trainers.QP()).model.spectral_radius(), 1)
        0.5
    """

    gains_from_gpu = True
    serves = Feature.IMPACT | Feature.CHANGING | Feature.SMOOTH_PENALTIES
    losses = (LSE,)

    def __init__(
        self, loss: Loss | None = None, penalty: Penalty | None = None, progress: bool = True
    ) -> None:
        self.loss = cast(LSE, self.require_loss(checked_loss(loss, LSE())))
        self.penalty, self.progress = checked_penalty(penalty), progress

    def check(self, model: Hawkes) -> None:
        super().check(model)
        unknowns = model.baseline.num_levels + model.num_types * model.kernel.components
        if unknowns > MAX_UNKNOWNS:
            raise ValueError(
                f"QP takes {MAX_UNKNOWNS} unknowns for a type, not {unknowns}. Use LBFGS."
            )

    def iterate(self, model: Hawkes, events: Events, run: Run) -> Stop:
        model.initialize(events)
        run.resume()
        program = _Program.of(model, events, self.loss.for_training(full_batch=True), run)
        rate = model.baseline.quantity
        weights = model.adjacency.quantity
        count = model.baseline.num_levels
        levels = as_numpy(model.baseline.levels())
        values = np.hstack(
            [levels.T, as_numpy(model.adjacency.values).reshape(model.num_types, -1)]
        )
        is_weight = np.arange(values.shape[1]) >= count
        unit = events.duration * self.loss.scale(events)
        program = program._replace(
            hessians=program.hessians + np.diag(unit * self.penalty.l2 * is_weight),
            derivs=program.derivs + unit * self.penalty.l1 * is_weight,
        )
        allowed = np.ones_like(values, dtype=bool)
        if model.adjacency.mask is not None:
            allowed[:, count:] = as_numpy(model.adjacency.mask).reshape(model.num_types, -1)
        run.record(program.at(values) / events.duration)
        for target in range(model.num_types):
            run.bar.update()
            hessian = program.hessians[target % len(program.hessians)]
            # A level that is never observed keeps its start, and a weight with no effect is zero.
            free = allowed[target] & (hessian.diagonal() > 0)
            values[target, is_weight] = 0
            values[target, free] = _solve(hessian[np.ix_(free, free)], program.derivs[target, free])
        found = torch.from_numpy(values).to(rate.scale)
        rate.assign(
            found[:, :count].T.reshape(rate.scale.shape).maximum(FLOOR * rate.scale), rate.scale
        )
        weights.assign(found[:, count:].view_as(weights.scale), weights.scale)
        run.record(program.at(values) / events.duration)
        run.passes = 1  # every later evaluation reads the sums that the first has kept
        return Stop(True, "Solved the quadratic program.")


class _Program(NamedTuple):
    """T times the LSE is Σ_i x_i H_i x_i / 2 + c_i x_i. x_i is a type's levels, then weights."""

    hessians: Array  # [1 or D, n, n]
    derivs: Array  # [D, n]

    @classmethod
    def of(cls, model: Hawkes, events: Events, loss: LSE, run: Run) -> "_Program":
        """The gradient at a unit weight, less that at zero, is a column of H.

        With a shared kernel all targets have one H, so each can take another column.
        """
        num_types = model.num_types
        components = model.kernel.components
        count = model.baseline.num_levels
        strengths = intensities.strengths(model, events)

        def gradient(targets: Any, columns: Any) -> Array:
            weights = torch.zeros_like(model.adjacency.values).flatten(1)
            weights[targets, columns] = 1
            levels = torch.zeros_like(model.baseline.levels(), requires_grad=True)
            shaped = weights.requires_grad_().view(num_types, num_types, components)
            total = loss.total_at(
                model.baseline, levels, response(model.kernel, shaped, events, strengths)
            )
            for_levels, for_weights = torch.autograd.grad(total, (levels, weights))
            return np.hstack([as_numpy(for_levels).T, as_numpy(for_weights)])

        types, size = np.arange(num_types), count + num_types * components
        derivs, per_pair = gradient(types[:0], types[:0]), model.kernel.per_pair
        hessians = np.zeros((num_types if per_pair else 1, size, size))
        for step in range(components * len(hessians)):
            run.bar.update()
            columns = np.full(num_types, step) if per_pair else types * components + step
            hessians[types * per_pair, count + columns] = gradient(types, columns) - derivs
        hessians[:, :count, count:] = hessians[:, count:, :count].swapaxes(1, 2)
        hessians[:, range(count), range(count)] = 2 * as_numpy(
            model.baseline.steps(events).exposure
        )
        return cls((hessians + hessians.swapaxes(1, 2)) / 2, derivs)

    def at(self, values: Array) -> float:
        return float(
            ((values[:, None] @ self.hessians)[:, 0] / 2 + self.derivs).ravel() @ values.ravel()
        )


def _solve(hessian: Array, slope: Array) -> Array:
    """The x ≥ 0 that minimises x H x / 2 + slope x, as a least-squares problem in a root of H."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    sizes = hessian.diagonal() ** -0.5
    unit, ridge = hessian * sizes * sizes[:, None], RIDGE
    while True:
        try:
            root = cholesky(unit + ridge * np.eye(len(unit)))
            break
        except np.linalg.LinAlgError:  # components so alike that rounding made H indefinite
            ridge *= 10
    return (
        sizes
        * nnls(root, solve_triangular(root, -slope * sizes, trans="T"), maxiter=30 * len(unit))[0]
    )
