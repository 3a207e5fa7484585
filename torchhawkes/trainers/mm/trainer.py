"""Maximum likelihood by minorisation and maximisation (Tran, 2015, chapter 2)."""

from typing import ClassVar

import numpy as np
import torch

from torchhawkes.checks import as_numpy, positive_number, whole_number
from torchhawkes.data import Data, Events, Store
from torchhawkes.kernels import Exponential
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency.factored import Factored
from torchhawkes.optim import Vector
from torchhawkes.packing import restore
from torchhawkes.parameters import Quantity, learned, searched
from torchhawkes.trainers.base import FitResult, Trainer, checked_penalty, out_of_iterations
from torchhawkes.trainers.checkpoint import Saver
from torchhawkes.trainers.mm.ascent import Momentum, QuasiNewton, ascend
from torchhawkes.trainers.mm.surrogate import Point, Surrogate

TOLERANCE, FACTORED_TOLERANCE, PER_PAIR_TOLERANCE = 1e-9, 1e-5, 1e-11
MAX_SPLITS = 100


class MM(Trainer):
    """Each iteration is one pass over the events, and never lowers the likelihood.

    It learns the baseline's rates, any adjacency, and the decays of exponentials. Other shapes must
    be fixed.

    Args:
        tolerance: Stop when ten iterations gain less than this many nats per event. By default
            1e-9, or 1e-5 for `LowRank` and `Community`, whose last gains are slow and only noise.
            Decays per pair lie in flat valleys, and get 1e-11.
        accelerate: False takes the plain steps alone.
        penalty: One of `penalties`. The result's history includes it.
        progress: Show a progress bar once a fit has taken two seconds.
    """

    takes: ClassVar[tuple[type, ...]] = (Events, Store)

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

    def check(self, model: Hawkes) -> None:
        name = type(self).__name__
        if model.link:
            raise ValueError(f"{name} cannot fit a model with a link. Use LBFGS.")
        decays = [
            part.parts()[0] for part in model.kernel.modules() if isinstance(part, Exponential)
        ]
        for key, part in {**learned(model), **searched(model)}.items():
            is_linear = key == "baseline.rate" or key.startswith("adjacency")
            if not ((is_linear and isinstance(part, Quantity)) or part in decays):
                raise ValueError(
                    f"{name} cannot learn {key}. Hold it with learn=False, or use LBFGS."
                )
        if model.kernel.per_pair and model.adjacency.family != "dense":
            raise ValueError(f"{name} needs a dense adjacency for shapes per pair. Use LBFGS.")
        if self.penalty.nuclear and model.adjacency.family != "dense":
            raise ValueError(f"{name} takes the nuclear norm on a dense adjacency only. Use one.")

    def run(self, model: Hawkes, events: Data) -> FitResult:
        self.check(model)
        kind = _Nuclear if self.penalty.nuclear else Surrogate
        history: list[float] = []
        saver = Saver.of(self, model.initialize(events), events)
        if saver.found:
            restore(model, saver.found["model"])
        converged = self.ascend(kind(model, events, self.penalty), history, saver=saver)
        return self.result(model, converged, history)

    def ascend(
        self,
        surrogate: Surrogate,
        history: list[float],
        most: int | None = None,
        saver: Saver | None = None,
    ) -> bool:
        """Go on from ``history`` or from what ``saver`` found, at ``most`` so many iterations."""
        from tqdm.auto import tqdm

        saver = saver or Saver()
        history[:] = saver.found.get("history", history)
        is_factored = isinstance(surrogate.model.adjacency, Factored)
        exact = PER_PAIR_TOLERANCE if surrogate.model.kernel.per_pair else TOLERANCE
        tolerance = self.tolerance or (FACTORED_TOLERANCE if is_factored else exact)
        kind = Momentum if self.penalty.nuclear else QuasiNewton
        left = self.max_iterations - max(0, len(history) - 1)
        with tqdm(desc=type(self).__name__, delay=2, leave=False, disable=not self.progress) as bar:

            def tick(loss: float) -> None:
                bar.set_postfix(loss=f"{loss:.10g}", refresh=False)
                bar.update()

            accelerator = kind(surrogate) if self.accelerate else None
            return ascend(
                surrogate, accelerator, history, min(left, most or left), tolerance, tick, saver
            )

    def result(self, model: Hawkes, converged: bool, history: list[float]) -> FitResult:
        message = out_of_iterations(self.max_iterations)
        if converged:
            message = f"Converged in {len(history) - 1} iterations."
        return FitResult(model, converged, message, history)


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
        own, pulls, costs = (
            x[self.is_weight].reshape(shape) for x in (point.values, point.pulls, point.costs)
        )
        counts, costs, low = own * pulls, costs / self.scale, own * self.scale * self.allowed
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
