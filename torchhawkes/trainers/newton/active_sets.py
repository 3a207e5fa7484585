"""Newton's method for many types, whose blocks would be large.

Where an event follows few others closely, the likelihood is nearly that of the near pairs
of events alone. Those are listed once. A step minimises their loss for each target, one weight at a
time, over the active set: the weights that are not zero, and those that the gradient would raise.
A linear term gives that loss the exact gradient, so the steps end at the exact maximum.

What the targets share, such as a decay, moves by quasi-Newton steps, and the weights follow it.
"""

import math
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Role
from torchhawkes.data import Events
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.newton import LEAST_SHARE, TRIES, Position
from torchhawkes.trainers.descent import Record
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.objective import Objective

FEWEST_TYPES = 50
NEAR_MASS = 1 - 1e-6  # of each component, which lies within the near pairs' lags
MOST_PAIRS = 1e8  # in all, at six bytes each
PAIRS_PER_ENTRY = 7  # of Newton's blocks. With more pairs, the blocks are quicker.
MOST_SHARED, NUDGE, FIRST_MARGIN = 24, 1e-6, 100
STEPS_IN_A_ROUND = 15  # after which the pairs are listed again, for the kernel as it is then


class ActiveSets(LBFGS):
    """Steps by the near pairs of events where those serve, and otherwise by L-BFGS."""

    def descend(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        here, is_done = self.by_pairs(objective, start, iterations, record)
        if is_done is None:
            return self.by_lbfgs(objective, here, iterations, record)
        return here, 0.0 if is_done else math.inf

    def by_pairs(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, bool | None]:
        """As `optim.newton.descend`. Where they do not serve, no step helps."""
        if (pairs := NearPairs.of(objective, start.point)) is None:
            return start, None
        return pairs.descend(start, min(iterations, STEPS_IN_A_ROUND), self.tolerance, record)

    def by_lbfgs(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        with objective.on_host():  # which SciPy needs
            here, slope = super().descend(objective, start.on(None), iterations, record)
        return here.on(objective.device), slope


class NearPairs:
    """The near pairs of an objective's events, and the steps that they give."""

    @classmethod
    @torch.no_grad()
    def of(cls, objective: Objective, point: Vector) -> "NearPairs | None":
        """None unless it serves this objective, and the pairs are few enough at ``point``."""
        model, events, baseline = objective.model, objective.events, objective.model.baseline
        has_more = model.mark_names or not model.is_linear or model.space or model.kernel.per_pair
        is_plain = type(model) is Hawkes and isinstance(objective.loss, NLL) and not has_more
        is_steady = baseline.is_direct and baseline.is_steady and not baseline.has_roots
        is_here = events.is_in_memory and not events.is_binned and model.device.type == "cpu"
        if not (is_plain and is_steady and is_here and model.num_types >= FEWEST_TYPES):
            return None
        if (ties := model.adjacency.ties()) is None:
            return None
        objective.write(point)
        lags = events.span * np.geomspace(1e-9, 1, 400)
        masses = as_numpy(model.kernel.cdf(lags))
        window = float(lags[np.argmax((masses >= NEAR_MASS * masses[-1]).all(1))])
        some = slice(None, None, 1 + len(events) // 1000)
        seen = np.arange(len(events))[some] - _firsts(events.sample(), window, some)
        most = min(MOST_PAIRS, PAIRS_PER_ENTRY * ties.numel() * ties[0].numel())
        if seen.mean() > min(model.num_types, most / events.num_scored):
            return None
        found = cls(objective, as_numpy(ties), window)
        return found if len(found.shared) <= MOST_SHARED else None

    def __init__(self, objective: Objective, ties: Any, window: float) -> None:
        self.objective, model, events = objective, objective.model, objective.events.sample()
        self.window, self.begins = window, _firsts(events, window, slice(None))
        self.lengths = (as_numpy(events.first_tied) - self.begins) * as_numpy(events.scored)
        self.num_pairs = int(self.lengths.sum())
        self.masses = np.append(as_numpy(events.counts), events.duration)

        point, count = objective.read(), model.num_types
        is_linear = objective.has_role(Role.RATE, Role.WEIGHT, Role.FACTOR)
        objective.write(np.where(is_linear, 1, point))
        slopes, entries = self._weights(), np.full((count, count + 1, ties.shape[2]), -1)
        objective.write(point)
        for part, piece in objective.pieces.items():
            if part.role is Role.RATE:
                entries[:, -1, 0] = np.arange(piece.start, piece.stop)
            elif part.role in (Role.WEIGHT, Role.FACTOR):
                entries[:, :-1] = piece.start + ties
        is_learned = (entries >= 0) & (slopes != 0)
        uses = np.bincount(entries[is_learned], minlength=len(point))
        self.is_free = is_learned & (uses[entries] == 1)
        self.own, self.slopes = entries[self.is_free], slopes[self.is_free]
        self.shared = np.flatnonzero((uses > 1) | ~is_linear)
        self.radii = np.where(is_linear, np.inf, 0.5)[self.shared]
        self.floors = slopes[:, -1, 0] * objective.lower[entries[:, -1, 0]]

    def descend(
        self, here: Position, iterations: int, tolerance: float, record: Record
    ) -> tuple[Position, bool | None]:
        """As `optim.newton.descend`."""
        from torchhawkes.optim import blocks

        objective, shared = self.objective, self.shared
        self._list_pairs()
        # Until a step has shown how far the weights follow, the gain may be far too low.
        state, curvature, margin = self._state(here.point), None, FIRST_MARGIN
        for _ in range(iterations):
            point, gain = here.point.copy(), 0.0
            if curvature is not None and len(shared):
                room = (own[shared] - point[shared] for own in (objective.lower, objective.upper))
                room = (own.clip(-self.radii, self.radii) for own in room)
                step, gain, _ = blocks.bounded_step(
                    curvature, len(shared), here.gradient[shared], *room
                )
                point[shared] += step
            gain += self._follow(point, here, state)
            if curvature is not None and margin * gain < tolerance:
                return here, True
            if (there := self._towards(point, here)) is None:
                return here, None
            record(there.value)
            state = self._state(there.point)
            if curvature is None:  # which needs weights that suit the shared values
                curvature = self._curvature(there.point, state[0])
            elif (move := (there.point - here.point)[shared]).any():
                change = (there.gradient - here.gradient)[shared]
                blocks.update(curvature, len(shared), move, change)
                margin = 1
            here = there
        return here, False

    def _list_pairs(self) -> None:
        from torchhawkes.trainers.newton import coordinates

        events, count = self.objective.events.sample(), self.objective.model.num_types
        types, scored = as_numpy(events.types), np.flatnonzero(as_numpy(events.scored))
        order = scored[types[scored].astype(np.min_scalar_type(count)).argsort(kind="stable")]
        counts = np.bincount(types[scored], minlength=count)
        sizes = np.bincount(types, self.lengths, count).astype(np.int64) + counts
        pointers = np.zeros((count, count + 2), np.int64)
        pointers[:, 0] = sizes.cumsum() - sizes
        entries = (np.empty(sizes.sum(), kind) for kind in (np.int32, np.uint16))
        self.pairs = (np.append(0, counts.cumsum()), pointers, *entries)
        given = (as_numpy(events.times), types, order, self.begins, as_numpy(events.first_tied))
        self._by_target(coordinates.list_pairs, self.pairs, given, self.window)

    def _by_target(self, task: Any, *arguments: Any) -> list[Any]:
        from torchhawkes.ops.cpu.runtime import in_parallel

        count = self.objective.model.num_types
        return in_parallel(lambda *span: task(*span, *arguments), count, self.num_pairs / count)

    def _weights(self) -> Vector:
        """``[D, D + 1, K]``, with the rates as the last source's first weights."""
        model = self.objective.model
        weights = np.pad(as_numpy(model.adjacency.values), ((0, 0), (0, 1), (0, 0)))
        weights[:, -1, 0] = as_numpy(model.baseline.steady())
        return weights

    @torch.no_grad()
    def _state(self, point: Vector) -> tuple[Vector, Vector, Vector]:
        """The near pairs' λ at ``point``, with the weights and the densities that give it."""
        from torchhawkes.trainers.newton import coordinates

        self.objective.write(point)
        densities = self.objective.model.kernel.density(coordinates.lags_of_bins(self.window))
        table = np.pad(as_numpy(densities).T, ((0, 0), (1, 0)), constant_values=1.0)
        state = (np.empty(self.pairs[0][-1]), self._weights(), np.ascontiguousarray(table))
        self._by_target(coordinates.intensities, state[0], self.pairs, *state[1:])
        return state

    def _curvature(self, point: Vector, levels: Vector) -> Vector:
        """``[1, S, S]``, that of the shared entries while the others stay."""
        derivs = np.empty((len(self.shared), len(levels)))
        for row, entry in zip(derivs, self.shared, strict=True):
            nudged = point.copy()
            nudged[entry] += NUDGE
            row[:] = (self._state(nudged)[0] / levels - 1) / NUDGE
        return np.einsum("an,bn->ab", derivs, derivs)[None] / self.objective.size

    def _follow(self, point: Vector, here: Position, old: tuple[Vector, ...]) -> float:
        """Give ``point`` the weights that suit its shared entries, and return what that gains."""
        from torchhawkes.trainers.newton import coordinates

        objective, new = self.objective, self._state(point)
        gradient, least = np.zeros_like(old[1]), np.zeros(old[1].shape[:2])
        gradient[self.is_free] = here.gradient[self.own] * objective.size / self.slopes
        least[:, -1] = np.maximum(self.floors, LEAST_SHARE**3 * old[1][:, -1, 0])
        terms = (gradient, self.is_free, least, self.masses)
        ridge = float(objective.penalty.l2 * objective.size)
        gains = self._by_target(coordinates.solve, self.pairs, old, new, terms, ridge)
        point[self.own] = new[1][self.is_free] / self.slopes
        return sum(gains) / objective.size

    def _towards(self, point: Vector, here: Position) -> Position | None:
        """The first of ever shorter steps that lowers the exact loss."""
        for _ in range(TRIES):
            point = point.clip(self.objective.lower, self.objective.upper)
            there = Position(point, *self.objective(point))
            if there.value < here.value:
                return there
            point = here.point + (point - here.point) / math.e
        return None


def _firsts(events: Events, window: float, some: slice) -> Any:
    """For ``some`` of the events, the index of the first that lies within ``window`` before."""
    return as_numpy(events.locate(events.times[some] - window, events.sequence_ids[some]))
