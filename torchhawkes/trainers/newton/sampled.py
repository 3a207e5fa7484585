"""The curvature of a loss, from the intensity's derivatives at a sample of moments.

With z the gradient of λ_i in the parameters, the NLL's curvature is about Σ z zᵀ / λ² over the
events of type i, and the LSE's is 2 ∫ z zᵀ over time. Both are positive, and both split by target.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.parameters import Described, Role, learned
from torchhawkes.data import Bins, Events
from torchhawkes.losses import LSE
from torchhawkes.models import intensities, renewal
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.varying import ModulatedResponse
from torchhawkes.models.terms import every_type
from torchhawkes.ops import Queries
from torchhawkes.optim import Vector
from torchhawkes.trainers.objective import Objective, targets

PER_UNKNOWN, LEAST_MOMENTS = 30, 4000  # for each unknown of a block, and in all
MAX_ENTRIES = 1e7  # in all blocks together. Beyond, forming them costs more than it saves.
MAX_NUDGED = 30  # unknowns of a block, where each costs a sum over the events
FILTERED, FEWEST_SEQUENCES = 8000, 100  # events and sequences, for a hidden level
MAX_NUDGED_IN_TIME = 300  # likewise, where those sums need no places
ENTRIES_AT_ONCE = 1_000_000
LEAST_VARIANCE = 1e-3  # of a count
GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over [0, 1), with no randomness


class Layout:
    """The order of the parameters by target, as `optim.newton.Curvature` gives it."""

    def __init__(self, objective: Objective) -> None:
        rows, count = targets(objective, objective.model), objective.model.num_types
        self.order = np.argsort(np.where(rows < 0, count, rows), kind="stable")
        self.own, self.shared = int((rows >= 0).sum()) // count, int((rows < 0).sum())
        self.objective, self.width = objective, self.own + self.shared
        self.parts = sorted(objective.pieces, key=lambda part: part.target_axis() is None)
        self.is_too_large = count * self.width**2 > MAX_ENTRIES

    def penalised(self, blocks: Vector) -> Vector:
        """``blocks``, with the curvature of any L2 penalty added in place."""
        objective, count = self.objective, len(blocks)
        if objective.penalty.l2:
            ridge = objective.each(lambda part: part.scale**2 if part.role is Role.WEIGHT else 0.0)  # type: ignore[attr-defined]
            own_ridge = ridge[self.order[: count * self.own]].reshape(count, -1)
            diagonal = objective.placed(np.arange(self.own))
            blocks[:, diagonal, diagonal] += objective.placed(objective.penalty.l2 * own_ridge)
        return blocks


class SampledCurvature(Layout):
    """Its sample grows on request, until it is all the events, as it is with ``is_whole``."""

    def __init__(self, objective: Objective, is_whole: bool = False) -> None:
        super().__init__(objective)
        data, self.model = objective.events, objective.model
        self.events = data.sample()
        self.is_squares = isinstance(objective.loss, LSE)
        self.wanted = max(PER_UNKNOWN * self.width, LEAST_MOMENTS // self.model.num_types)
        self.wanted = max(self.wanted, is_whole * len(self.events))
        self.sample: tuple[Queries, Tensor] | None = None

    def refine(self) -> bool:
        if self.wanted >= len(self.events):
            return False
        self.wanted, self.sample = 4 * self.wanted, None
        return True

    @torch.no_grad()
    def at(self, point: Vector) -> Vector:
        objective, count = self.objective, self.model.num_types
        objective.write(point)
        self.sample = queries, weights = (
            self.sample or (self._times if self.is_squares else self._events)()
        )
        blocks = weights.new_zeros(count, self.width, self.width)
        for asked, own in self._pieces(queries, weights):
            derivs, intensity = self._derivatives(asked)
            derivs *= (own.sqrt() / (1 if self.is_squares else intensity))[:, None]
            blocks += ops.outer_sums(derivs, asked.rows, count)
        objective.passes += len(weights) / max(1, len(objective.events))
        found = objective.placed(blocks) / (objective.size * objective.scale)
        return self.penalised(found)

    @torch.no_grad()
    def scores(self) -> Iterator[tuple[Tensor, Tensor]]:
        """In pieces, the types of its sample's events and the gradients of their log λ."""
        for asked, _ in self._pieces(*self._events()):
            derivs, intensity = self._derivatives(asked)
            yield asked.rows, derivs / intensity[:, None]

    def _pieces(self, queries: Queries, weights: Tensor) -> Iterator[tuple[Queries, Tensor]]:
        size = max(ENTRIES_AT_ONCE // self.width, self.model.num_types * self.width // 2)
        for *fields, own in zip(*(x.split(size) for x in (*queries, weights)), strict=True):
            yield Queries(*fields), own

    def _events(self) -> tuple[Queries, Tensor]:
        """About ``wanted`` scored events of each type, and how many each stands for."""
        events = self.events
        stride = max(
            1, int(events.counts.where(events.counts > 0, len(events)).min()) // self.wanted
        )
        chosen = torch.arange(0, len(events), stride, device=events.device)
        places = torch.arange(len(chosen), dtype=torch.float64, device=events.device) * GOLDEN % 1
        chosen = (chosen + (places * stride).long()).clamp(max=len(events) - 1)
        is_kept = places * 1000 % 1 * events.counts[events.types[chosen]] < self.wanted * stride
        chosen = chosen[is_kept & events.scored[chosen]]
        rows = events.types[chosen]
        drawn = torch.zeros_like(events.counts).index_add_(0, rows, torch.ones_like(rows))
        weights = self.objective.events.counts.double() / drawn
        return Queries.at(events, events.times[chosen], rows, events.sequence_ids[chosen]), weights[
            rows
        ]

    def _times(self) -> tuple[Queries, Tensor]:
        """For all types, moments in some gaps between events, and the time each stands for."""
        events = self.events
        chosen = (
            torch.linspace(
                0, len(events) - 1, self.wanted, dtype=torch.float64, device=events.device
            )
            .round()
            .long()
        )
        ids = events.sequence_ids[chosen]
        nexts = events.times[(chosen + 1).clamp(max=len(events) - 1)]
        ends = nexts.where(chosen + 1 < events.offsets[ids + 1], events.ends[ids])
        starts = events.times[chosen].maximum(events.starts[ids])
        gaps = (ends - starts).clamp(min=0)
        times = starts + gaps * (torch.arange(1, len(gaps) + 1).to(gaps) * GOLDEN % 1)
        order = times.argsort(stable=True)
        order = order[ids[order].argsort(stable=True)]
        weights = 2 * gaps[order] * self.objective.events.duration / gaps.sum().clamp(min=1e-300)
        return every_type(events, times[order], ids[order]), weights.repeat_interleave(
            events.num_types
        )

    def _derivatives(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """``[Q, P + S]``, the gradient of λ at each query in the order of its block, and λ."""
        model, baseline, rows = self.model, self.model.baseline, queries.rows
        weights = model.adjacency.values
        runs = model.kernel.runs()

        def background() -> Tensor:
            return baseline.on(self.events).at(queries)

        def features(kernel: Any, run: slice) -> Tensor:
            strengths = intensities.strengths(model, self.events)
            return response(kernel, weights[..., run], self.events, strengths).by_source(queries)

        def triggered() -> Tensor:
            return sum((features(*own) * own_weights[..., own[1]]).sum((1, 2)) for own in runs)  # type: ignore[return-value]

        each, own_weights = [features(*own) for own in runs], weights[rows]
        states = torch.cat(each, 2) if len(each) > 1 else each[0]
        before = background(), (states * own_weights).sum((1, 2))
        owners = {part: n for n, (kernel, _) in enumerate(runs) for part in kernel.parts()}
        columns: list[Tensor] = []
        part: Any
        for part in self.parts:
            if part.role is Role.WEIGHT:
                mask = model.adjacency.mask
                columns.append(states * (part.scale if mask is None else part.scale * mask)[rows])
            elif part.role is Role.RATE and baseline.is_direct:
                levels = baseline.level_of(baseline.piece_at(queries.times))
                hot = torch.nn.functional.one_hot(levels, baseline.num_levels)
                columns.append(hot * torch.atleast_2d(part.scale).T[rows])
            elif part in owners:  # each entry changes one feature, so all are nudged at once
                kernel, run = runs[owners[part]]
                with _nudged(part, ...) as size:
                    change = (
                        features(kernel, run).sub_(each[owners[part]]).mul_(own_weights[..., run])
                    )
                columns.append((change if kernel.per_pair else change.sum(1)) / size)
            else:
                is_baseline = part in learned(baseline).values() and not baseline.has_roots
                for index in _columns(part):
                    with _nudged(part, index) as size:
                        change = (
                            background() - before[0] if is_baseline else triggered() - before[1]
                        )
                    columns.append(change / size)
        derivs = torch.cat([column.reshape(len(rows), -1) for column in columns], 1)
        return derivs.double(), before[0] + before[1]


class FiniteDifferenceCurvature(SampledCurvature):
    """For space or a nonlinear model. Each column of derivatives takes one sum over the events."""

    def __init__(self, objective: Objective, is_whole: bool = False) -> None:
        super().__init__(objective, is_whole=True)
        self.is_too_large |= self.width > (MAX_NUDGED if self.model.space else MAX_NUDGED_IN_TIME)
        self.whole, baseline = self.events, self.model.baseline
        # A filter costs far more at each event than in all, and any stretch shows a steady level.
        if baseline.hidden is not None and baseline.num_levels == 1 and not is_whole:
            self.wanted = FILTERED // 4
            self.refine()
        self.is_too_large |= (
            self.model.space is None and self.width * len(self.events) > 10 * MAX_ENTRIES
        )

    def refine(self) -> bool:
        if self.wanted >= len(self.whole):
            return False
        self.wanted, self.sample = 4 * self.wanted, None
        self.events = _first_of(self.whole, self.wanted)
        return True

    def _events(self) -> tuple[Queries, Tensor]:
        events = self.model.observed(self.events)
        weights = self.objective.events.counts.double() / events.counts.clamp(min=1)
        return Queries.of(events), weights[events.types] * events.scored

    def _pieces(self, queries: Queries, weights: Tensor) -> Iterator[tuple[Queries, Tensor]]:
        yield queries, weights

    def _derivatives(self, queries: Queries) -> tuple[Tensor, Tensor]:
        def intensity() -> Tensor:
            return intensities.with_marks(self.model, self.events)

        before, columns = intensity(), []
        for part in self.parts:
            for index in _columns(part):
                with _nudged(part, index) as size:
                    columns.append((intensity() - before) / size)
        return torch.stack(columns, 1).double(), before.where(before > 0, 1.0)


class VaryingCurvature(SampledCurvature):
    """For weights that vary with time or a state, whose response gives their derivatives."""

    def _derivatives(self, queries: Queries) -> tuple[Tensor, Tensor]:
        def background() -> Tensor:
            return baseline.on(self.events).at(queries)

        def triggered() -> Tensor:
            return intensities.response(self.model, self.events).at(queries)

        baseline, rows, columns = self.model.baseline, queries.rows, []
        before = background(), triggered()
        part: Any
        for part in self.parts:
            if part.role is Role.WEIGHT:
                own = cast(ModulatedResponse, intensities.response(self.model, self.events))
                scales = part.scale.movedim(part.named_axes()["target"], 0).flatten(1)
                columns.append(own.derivs(queries).flatten(1) * scales[rows])
                continue
            for index in _columns(part):
                with _nudged(part, index) as size:
                    is_rate = part.role is Role.RATE
                    change = background() - before[0] + (0 if is_rate else triggered() - before[1])
                columns.append(change[:, None] / size)
        return torch.cat(columns, 1).double(), before[0] + before[1]


class BinnedCurvature(Layout):
    """Fisher's information in counts by bins, as if each were normal with its law's variance."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.is_too_large |= objective.events.num_scored * self.width > 10 * MAX_ENTRIES

    def refine(self) -> bool:
        return False

    @torch.no_grad()
    def at(self, point: Vector) -> Vector:
        bins = cast(Bins, self.objective.events)
        objective, model = self.objective, self.objective.model
        objective.write(point)
        law, before = renewal.law(model), renewal.predictive(model, bins)
        means, variances = before.means, law.variances(before.means) + before.scatter
        # A mean of zero has no variance, and must not hold its parameters where they are.
        weights = (bins.scored / variances.clamp(min=LEAST_VARIANCE)).sqrt()
        columns, spreads = list[Tensor](), {}
        for part in self.parts:
            for index in _columns(part):
                with _nudged(part, index) as size:
                    after = renewal.predictive(model, bins)
                    if (change := law.variances(means) + after.scatter - variances).any():
                        spreads[len(columns)] = (change * weights**2 / size).square().sum((0, 1))
                    columns.append((after.means - means) * weights / size)
        derivs = torch.stack(columns).flatten(1, 2).permute(2, 0, 1)
        blocks = derivs @ derivs.mT
        for column, squares in spreads.items():
            blocks[:, column, column] += squares / 2
        objective.passes += len(columns)
        return self.penalised(objective.placed(blocks.double()) / objective.size)


def _first_of(events: Events, count: int) -> Events:
    """About so many scored events: the first sequences, or the earliest of long ones."""
    sequences = max(FEWEST_SEQUENCES, int((events.offsets[1:] <= count).sum()))
    if sequences < events.num_sequences:
        events = events.select(torch.arange(sequences))
    return events if events.num_scored <= count else events.cut(count / events.num_scored)[0]


def curvature_of(objective: Objective, is_whole: bool = False) -> Any:
    """The kind that serves the objective's model and data."""
    if objective.events.is_binned:
        return BinnedCurvature(objective)
    model = objective.model
    if model.space is not None or not model.is_linear:
        return FiniteDifferenceCurvature(objective, is_whole)
    kind = VaryingCurvature if model.adjacency.varies_by else SampledCurvature
    return kind(objective, is_whole)


def _columns(part: Described) -> Iterator[tuple[Any, ...]]:
    """Indices of entries that can be nudged together, because each has another target."""
    target = part.target_axis()
    for index in np.ndindex(*(1 if n == target else size for n, size in enumerate(part.raw.shape))):
        yield tuple(slice(None) if n == target else own for n, own in enumerate(index))


@contextlib.contextmanager
def _nudged(part: Described, index: Any) -> Iterator[float]:
    kept, size = part.raw.clone(), math.sqrt(torch.finfo(part.raw.dtype).eps) * 10
    part.raw[index] += size
    try:
        yield size
    finally:
        part.raw.copy_(kept)
