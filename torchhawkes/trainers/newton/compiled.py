"""Small fits of shared exponentials, which run in compiled code and never call torch."""

import math
from typing import Any

import numpy as np

from torchhawkes import ops
from torchhawkes.core.checks import as_numpy
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.trainers.newton.sampled import Layout
from torchhawkes.trainers.objective import Objective

# Up to this many unknowns for a type, a pass with the curvature costs about as much as one without.
NARROW = 8
MAX_WORK = 1e7  # with more, in events times the square of those unknowns


class CompiledObjective(Objective):
    """The NLL, with the curvature of all the events from the same pass."""

    @staticmethod
    def suits(model: Hawkes, events: Any, loss: Any, penalty: Any) -> bool:
        """Whether it computes the same as `Objective` here, and in less time."""
        kernel, parts = model.kernel, (model.baseline, model.adjacency)
        has_more = penalty or model.mark_names or not model.is_linear
        is_plain = type(model) is Hawkes and type(loss) is NLL and not has_more
        if not (
            is_plain
            and events.is_in_memory
            and not events.is_binned
            and kernel.is_built_in
            and kernel.offers("decays")
        ):
            return False
        is_direct = all(part.is_direct and part.quantity.raw.requires_grad for part in parts)
        width = 1 + (model.num_types + 1) * kernel.components
        is_small = width <= NARROW or max(len(events), model.num_types) * width**2 <= MAX_WORK
        is_here = events.device.type == "cpu" and ops.backend_name(events.device) == "cpu"
        return (
            is_direct and is_small and is_here and not kernel.per_pair and model.baseline.is_steady
        )

    def __init__(self, model: Hawkes, events: Any, *others: Any) -> None:
        super().__init__(model, events, *others)
        from torchhawkes.ops.cpu.runtime import array

        layout, count, mask = Layout(self), model.num_types, model.adjacency.mask
        self.order, self.own, self.width = layout.order, layout.own, layout.width
        self.is_too_large = layout.is_too_large
        (self.shape,) = model.kernel.parts()
        self.rate = model.baseline.quantity
        self.weight = model.adjacency.quantity
        self.rates, self.weights, self.decays = (
            array(x) for x in (self.rate.scale, self.weight.scale, self.shape())
        )
        self.rates = self.rates.ravel()
        self.weights = self.weights * (1 if mask is None else as_numpy(mask))
        self.decays = array(self.shape.scale) if self.shape in self.pieces else self.decays
        self.units = np.hstack(
            [
                self.rates[:, None],
                self.weights.reshape(count, -1),
                np.ones((count, len(self.decays))),
            ]
        )
        columns = (
            events.times,
            events.types,
            events.offsets,
            events.first_scored,
            events.starts,
            events.ends,
        )
        self.data, self.counts = tuple(map(array, columns)), array(events.counts.double())
        self.latest: tuple[Vector, Vector] = (np.empty(0), np.empty(0))

    def __call__(
        self, point: Vector, must_exist: bool = False, penalised: bool = True
    ) -> tuple[float, Vector]:
        """As `Objective`, but the model does not keep the point."""
        if known := self.journal.recall(point):
            return known
        value, gradient = self._pass(point)
        if not math.isfinite(value + gradient.sum()):
            return super().__call__(point, must_exist)  # which says why
        return self.journal.keep(point, (value, gradient))

    def _pass(self, point: Vector) -> tuple[float, Vector]:
        from torchhawkes.ops.cpu.runtime import add_up, in_parallel
        from torchhawkes.trainers.newton import small_fit

        rates = self.rates * point[self.pieces[self.rate]]
        weights = self.weights * point[self.pieces[self.weight]].reshape(self.weights.shape)
        decays = self.decays * (
            np.exp(point[self.pieces[self.shape]]) if self.shape in self.pieces else 1
        )
        given = (rates, weights, decays)
        logs = add_up(
            in_parallel(
                lambda *span: small_fit.log_terms(*span, self.data, *given),
                len(self.data[0]),
                self.width,
            )
        )
        value, derivs = small_fit.finish(
            tuple(logs), self.data, self.counts, self.events.duration, *given
        )
        derivs, gradient = derivs * self.units / self.size, np.empty_like(point)
        gradient[self.order] = np.append(
            derivs[:, : self.own], derivs[:, self.own : self.width].sum(0)
        )
        self.passes, self.latest = self.passes + 1, (point, logs[2])
        return value / self.size, gradient

    def at(self, point: Vector) -> Vector:
        if self.latest[0] is not point:
            self._pass(point)
        blocks = self.latest[1] * self.units[:, None] * self.units[..., None] / self.size
        return np.ascontiguousarray(blocks[:, : self.width, : self.width])

    def refine(self) -> bool:
        return False
