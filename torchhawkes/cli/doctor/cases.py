"""A call of each op, on made-up events of any size, device and precision."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.kernels import Gaussian, Histogram, Kernel
from torchhawkes.losses import StratifiedLSE, StratifiedNLL
from torchhawkes.losses.stratified import Stratified
from torchhawkes.losses.stratified.least_squares import PairSampler
from torchhawkes.models import Hawkes, marks
from torchhawkes.models.responses.window import pairs_of, sampled_sum
from torchhawkes.models.space.power_law import round_tail

Call = Callable[[], Sequence[Tensor]]  # gives an op's results, and then any gradients
TYPES, SOME_TYPES, MANY_TYPES = 3, 100, 160
COMPONENTS = 17  # compiled, a scan over so many runs along an axis that is shorter than a warp


class Cases:
    """Builds the calls. The same ``size`` gives the same numbers on every device."""

    def __init__(
        self, size: int, device: torch.device, dtype: torch.dtype, sequences: int = 2
    ) -> None:
        self.size, self.device, self.dtype, self.sequences = size, device, dtype, sequences
        self.rng = np.random.default_rng(0)

    def random(self, *shape: int) -> Tensor:
        values = torch.from_numpy(self.rng.uniform(0.5, 1.5, shape)).float()
        return values.to(self.device, self.dtype).requires_grad_()

    def events(self, num_types: int = TYPES) -> Events:
        """With ties, history and a mark."""
        rng, size = self.rng, self.size
        times, types = rng.uniform(-2, size / 4, size).round(1), rng.integers(num_types, size=size)
        sequences = rng.integers(self.sequences, size=size)
        columns = {"marks": {"size": rng.random(size)}, "sequences": sequences}
        return Events(times, types, 0.0, size / 4 + 1, num_types, **columns).to(self.device)  # type: ignore[arg-type]

    def model(self, kernel: Kernel | None = None, is_marked: bool = True) -> Hawkes:
        impact = marks.Exponential("size", 0.0, 0.5) if is_marked else None
        return Hawkes(TYPES, kernel, 0.5, 0.25, impact).to(self.device, self.dtype)

    def scan(self, num_types: int = TYPES, rows: int = 1) -> Call:
        shapes = [(num_types, num_types, 1), (rows, rows, 1), (self.size,)]
        call = partial(ops.exp_scan, self.events(num_types))
        return _with_gradients(call, *(self.random(*shape) for shape in shapes))

    def log_sum(self) -> Call:
        given = (self.random(TYPES), self.random(TYPES, TYPES, 2), self.random(1, 1, 2))
        return _with_gradients(partial(ops.exp_scan_log_sum, self.events()), *given)

    def likelihood(self, num_types: int = TYPES, components: int = 1, rows: int = 1) -> Call:
        shapes = [(num_types,), (num_types, num_types, components), (rows, rows, components)]
        call = partial(ops.exp_log_likelihood, self.events(num_types))
        return _with_gradients(call, *(self.random(*shape) for shape in shapes))

    def factors(self) -> Call:
        events, shapes = self.events(MANY_TYPES), [(MANY_TYPES, 2, 1)] * 2 + [(1, 1, 1)]
        return _with_gradients(
            lambda weights, senders, decay: ops.exp_scan(events, weights, decay, None, senders),
            *(self.random(*shape) for shape in shapes),
        )

    def edges(self) -> Call:
        events = self.events()
        edges = ops.Edges(*map(events.types.new_tensor, ([0, 2, 2, 3], [0, 1, 1])))
        return _with_gradients(partial(ops.edge_scan, events, edges), self.random(3), self.random())

    def window(self, is_table: bool = False, is_marked: bool = True) -> Call:
        model = self.model(
            Histogram([0, 0.55, 1.25]) if is_table else Gaussian(1.0, 0.25), is_marked
        )
        return _of_model(model, partial(model, self.events()))

    def bells(self, num_types: int, components: int) -> Call:
        kernel = Gaussian(np.linspace(0.5, 1.5, components), 0.25)
        model = Hawkes(num_types, kernel, 0.5, 0.25).to(self.device, self.dtype)
        return _of_model(model, partial(model, self.events(num_types)))

    def pairs(self) -> Call:
        model, events = self.model(Gaussian(1.0, 0.25), is_marked=False), self.events()
        later = torch.arange(self.size, device=self.device)
        pairs = pairs_of(events, later, (later - 2).maximum(events.offsets[events.sequence_ids]))
        return _of_model(model, lambda: sampled_sum(model.response(events).density(), pairs))

    def gaps(self, length: int = 64, components: int = 2, squared: bool = False) -> Call:
        """Sequences of about ``length`` events, with ties."""
        size = max(1, self.size // length)
        gaps = self.random(size, length + 1).detach().double()
        gaps[:, 1::3] = 0
        types = torch.from_numpy(self.rng.integers(TYPES, size=(size, length))).to(self.device)
        call = partial(ops.gap_scan, gaps, types, types[:, 0] + length - TYPES, squared=squared)
        shapes = [(length + 1, TYPES), (length, TYPES, components), (length, components)]
        return _with_gradients(
            lambda *x: torch.cat(call(*x), 1), *(self.random(size, *shape) for shape in shapes)
        )

    def recurrence(self, length: int = 37, channels: int = 5) -> Call:
        shape = (max(1, self.size // length), length, channels)
        return _with_gradients(
            lambda inputs, factors: ops.linear_scan(inputs, factors / 1.5),
            *(self.random(*shape) for _ in range(2)),
        )

    def states(self) -> Call:
        events, decay = self.events(), self.random(1, 1, 2)
        return lambda: [ops.exp_states(events, ops.Queries.of(events), decay)]

    def tree(self) -> Call:
        events, places = self.events(1), self.random(self.size, 2).detach().double() ** 8
        sources = ops.Sources(round_tail, self.random(self.size, 3), places, places)
        queries = ops.Queries.of(events)
        tree = ops.Tree.of(events, queries, sources, 2.0)

        def call(by_event: Tensor, decay: Tensor) -> Tensor:
            own = sources._replace(parameters=by_event)
            return ops.tree_sum(tree, events, queries, own, decay.cumsum(0))

        return _with_gradients(call, sources.parameters, self.random(3))

    def outer(self) -> Call:
        vectors, groups = self.random(self.size, 12), self.events().types
        return lambda: [ops.outer_sums(vectors, groups, TYPES)]

    def draws(self) -> Call:
        """The five ops that draw a sample and adapt the next one."""
        sampler = PairSampler(StratifiedLSE(samples=self.size, tail=8), self.events(), 0)
        sampler.prepare(self.model(), sampler.span)

        def call() -> Sequence[Tensor]:
            drawn, allotment, listed, _ = sampler.draw(0)
            values = torch.stack([listed.later % 7, listed.earlier % 5]).double()
            newest = ops.stratum_moments(values, listed.factors, drawn.strata, allotment.bounds)
            sampler.allocation.update(newest)
            return [*drawn, *listed.pairs, listed.factors, *sampler.allocation.allotment()]

        return call

    def step(self, kind: Callable[..., Stratified]) -> Call:
        model, loss = self.model(), kind(samples=min(self.size // 2, 8192), tail=8)
        return _of_model(model, partial(loss, model, self.events()))


CASES: dict[str, Callable[[Cases], Call]] = {
    "exp_scan": Cases.scan,
    "exp_scan, per pair": partial(Cases.scan, rows=TYPES),
    f"exp_scan, {MANY_TYPES} types": partial(Cases.scan, num_types=MANY_TYPES),
    "exp_scan_log_sum": Cases.log_sum,
    "exp_scan, low rank": Cases.factors,
    "exp_log_likelihood": Cases.likelihood,
    "exp_log_likelihood, one type": partial(Cases.likelihood, num_types=1),
    "exp_log_likelihood, per pair": partial(Cases.likelihood, rows=TYPES),
    f"exp_log_likelihood, {SOME_TYPES} types": partial(Cases.likelihood, num_types=SOME_TYPES),
    f"exp_log_likelihood, {COMPONENTS} components": partial(
        Cases.likelihood, components=COMPONENTS
    ),
    "edge_scan": Cases.edges,
    "window_sum": Cases.window,
    "window_sum, a table": partial(Cases.window, is_table=True),
    "window_log_sum": partial(Cases.window, is_marked=False),
    "window_log_sum, 3 components": partial(Cases.bells, num_types=13, components=3),
    f"window_log_sum, {COMPONENTS} components": partial(
        Cases.bells, num_types=1, components=COMPONENTS
    ),
    "tree_sum": Cases.tree,
    "sampled_sum": Cases.pairs,
    "gap_scan": Cases.gaps,
    "gap_scan, in spans": partial(Cases.gaps, length=149, components=3),
    "gap_scan, 16 components": partial(Cases.gaps, length=77, components=16),
    f"gap_scan, {COMPONENTS} components, squared": partial(
        Cases.gaps, length=77, components=COMPONENTS, squared=True
    ),
    "linear_scan": Cases.recurrence,
    "exp_states": Cases.states,
    "outer_sums": Cases.outer,
    "drawing a sample": Cases.draws,
    "stratified LSE": partial(Cases.step, kind=StratifiedLSE),
    "stratified NLL": partial(Cases.step, kind=StratifiedNLL),
}


def _with_gradients(function: Callable[..., Tensor], *leaves: Tensor) -> Call:
    def call() -> Sequence[Tensor]:
        value = function(*leaves)
        return [value, *torch.autograd.grad(value.square().sum(), leaves)]

    return call


def _of_model(model: Hawkes, function: Callable[[], Tensor]) -> Call:
    def call() -> Sequence[Tensor]:
        value = function()
        derivs = torch.autograd.grad(value.sum(), [*model.parameters()], materialize_grads=True)
        return [value, torch.cat([slope.flatten() for slope in derivs])]

    return call
