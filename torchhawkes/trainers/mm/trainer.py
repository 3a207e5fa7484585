"""Maximum likelihood by minorisation and maximisation (Tran, 2015, chapter 2).

No responsibility is stored: their sums are the parameters times the gradient of Σ log λ, which is
one fused pass. The steps are:

- A rate or a weight: Its share of the events, over its exposure. A product of d factors takes the
  d-th root of that ratio, which lets all move at once.
- A decay: Its children, over their summed lags plus the derivative of the window's edge term. The
  thesis leaves that derivative out, and so can descend.
- L1, L2, groups: Added to the exposure. Weights on their way to zero are set to it at the end.
- The nuclear norm: An inner ADMM on the weights alone. The rank is low up to about 1e-5; `Proximal`
  makes it exact.
- Acceleration: L-BFGS in the parameters' square roots, from a guess at the curvature. With the
  nuclear norm, momentum.
- Safeguard: An accelerated step that does not gain gives way to the plain one. A plain one is
  halved until it gains, which only a moving decay can need.
"""

import math
from typing import ClassVar

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy, positive_number, whole_number
from torchhawkes.core.parameters import Role
from torchhawkes.data import Data, Events, Store
from torchhawkes.losses import NLL, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.accelerated_mm import Accelerator, Momentum, Point, QuasiNewton, ascend
from torchhawkes.trainers.base import Trainer, checked_penalty
from torchhawkes.trainers.capabilities import UNPENALISED, Feature
from torchhawkes.trainers.mm.curvature import Curvature
from torchhawkes.trainers.mm.surrogate import Surrogate
from torchhawkes.trainers.running import Run, Stop

TOLERANCE, FACTORED_TOLERANCE, PER_PAIR_TOLERANCE = 1e-9, 1e-5, 1e-11
MAX_SPLITS = 100


class MM(Trainer):
    """Maximise the likelihood by minorisation and maximisation (MM), which is also EM here.

    Each iteration is one pass over the events, and never lowers the likelihood.

    The baseline's rates and the weights have closed-form steps. Shapes and the effects of marks
    take a gradient step on the same bound. A lag at which the kernel jumps must be fixed.

    Args:
        max_iterations: The most iterations to run. A fit that reaches them warns.
        tolerance: Stop when ten iterations gain less than this many nats per event. By default
            1e-9, or 1e-5 for `LowRank` and `Community`, whose last gains are slow and only noise.
            Decays per pair lie in flat valleys, and get 1e-11.
        accelerate: False takes the plain steps alone.
        penalty: One of `penalties`. The result's history includes it.
        progress: Show a progress bar once a fit has taken two seconds.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 2.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=[[0, 0], [0.6, 0]]).simulate(5000)
        >>> model = th.Hawkes(2, adjacency=th.adjacency.Sparse([(1, 0)]))
        >>> result = th.fit(model, events, th.trainers.MM())
        >>> model.branching_matrix().round(decimals=1).tolist()
        [[0.0, 0.0], [0.6, 0.0]]
    """

    gains_from_gpu = True
    takes: ClassVar[tuple[type, ...]] = (Events, Store)
    default_unless = Feature.SHAPE | Feature.ROOTS
    serves = Feature.LINEAR | Feature.DECAY | Feature.PENALTIES | Feature.VARYING | default_unless
    conflicts: ClassVar[tuple[Feature, ...]] = (
        Feature.NETWORK | Feature.PER_PAIR,
        Feature.OWN_WEIGHTS | Feature.NUCLEAR,
    )
    conflicts += UNPENALISED
    losses, records_start = (NLL,), True
    rank, default_for = 3, Feature.NETWORK

    def __init__(
        self,
        max_iterations: int = 5000,
        tolerance: float | None = None,
        accelerate: bool = True,
        penalty: Penalty | None = None,
        progress: bool = True,
    ) -> None:
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self.accelerate = accelerate
        self.penalty = checked_penalty(penalty)
        self.progress = progress

    @property
    def minimised(self) -> Loss | None:
        return None if self.penalty else NLL()

    def iterate(self, model: Hawkes, events: Data, run: Run) -> Stop:
        model.initialize(events)
        run.resume()
        kind = _Nuclear if self.penalty.nuclear else Surrogate
        return Stop(self.ascend(kind(model, events, self.penalty), run))

    def ascend(self, surrogate: Surrogate, run: Run, most: float = math.inf) -> bool:
        """Go on from where ``run`` stands, for at ``most`` so many iterations."""

        def record(point: Point) -> None:
            run.record(point.loss)
            own = {"values": point.values, "memory": surrogate.memory()}
            run.offer(lambda: {**own, "accelerator": accelerator and accelerator.state()})

        exact = PER_PAIR_TOLERANCE if surrogate.model.kernel.per_pair else TOLERANCE
        is_factored = surrogate.has_role(Role.FACTOR).any()
        tolerance = self.tolerance or (FACTORED_TOLERANCE if is_factored else exact)
        accelerator: Accelerator | None = Momentum(surrogate) if self.accelerate else None
        if self.accelerate and surrogate.is_smooth:
            accelerator = QuasiNewton(surrogate, Curvature(surrogate).inverse)
        values = surrogate.read().clip(surrogate.floors)
        if saved := run.saver.found:
            values = saved["values"]
            for own, kept in zip(surrogate.memory(), saved["memory"], strict=True):
                own[:] = kept
            if accelerator:
                accelerator.restore(saved["accelerator"])
        if math.isinf((point := surrogate(values)).loss):
            raise ValueError(surrogate.refusal)
        run.history += [] if run.history else [point.loss]
        limits = (int(min(run.left, most)), tolerance)
        point, converged = ascend(surrogate, accelerator, point, run.history, *limits, record)
        run.history[-1] = point.loss
        surrogate.write(point.values)
        run.passes += surrogate.passes
        return converged


class _Nuclear(Surrogate):
    """The nuclear norm ties the weights together, so their step is solved by ADMM, on no events."""

    def __init__(self, model: Hawkes, events: Data, penalty: Penalty) -> None:
        super().__init__(model, events, penalty)
        mask = model.adjacency.mask
        self.scale = as_numpy(model.adjacency.quantity.scale).reshape(model.num_types, -1)
        self.allowed = True if mask is None else as_numpy(mask).reshape(self.scale.shape)
        self.dual = np.zeros_like(self.scale)

    def __call__(self, values: Vector) -> Point:
        if np.isinf((point := super().__call__(values)).loss):
            return point
        norm = torch.linalg.svdvals(self.model.adjacency.values.detach().flatten(1)).sum().item()
        return point._replace(loss=point.loss + self.penalty.nuclear * norm)

    def memory(self) -> list[Vector]:
        return [self.dual]

    def step(self, point: Point) -> Vector:
        values, shape = super().step(point), self.scale.shape
        own, gains, costs = (
            x[self.is_weight].reshape(shape) for x in (point.values, point.gains, point.costs)
        )
        counts, costs, low = own * gains, costs / self.scale, own * self.scale * self.allowed
        stiffness = (costs.sum() + self.penalty.nuclear) / max(low.sum(), 1e-3)
        first = low
        for _ in range(MAX_SPLITS):
            slope = costs + self.dual - stiffness * low
            root = np.sqrt(slope**2 + 4 * stiffness * counts)
            stable = 2 * counts / np.maximum(root + slope, 1e-300)
            weights = np.where(slope > 0, stable, (root - slope) / (2 * stiffness)) * self.allowed
            left, singular, right = np.linalg.svd(
                weights + self.dual / stiffness, full_matrices=False
            )
            before = low
            low = left * (singular - self.penalty.nuclear / stiffness).clip(min=0) @ right
            self.dual += stiffness * (weights - low)
            unsettled = max(np.abs(weights - low).max(), np.abs(low - before).max())
            if unsettled < 1e-3 * np.abs(weights - first).max():
                break
        values[self.is_weight] = (weights / self.scale).ravel()
        return values
