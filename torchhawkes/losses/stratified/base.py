"""What the stratified losses share: a sampler that is built for the events, and kept."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.caching import cacheable, plain, untraced
from torchhawkes.core.checks import whole_number
from torchhawkes.data import Data, Events
from torchhawkes.losses.exact import Loss
from torchhawkes.losses.stratified import singles
from torchhawkes.models import Hawkes
from torchhawkes.models.responses import picking
from torchhawkes.models.responses.window import Response, sampled_sum
from torchhawkes.ops import Allotment, Drawn, Listed, Pairs, Slices
from torchhawkes.ops.precision import without_autocast


class Stratified(Loss):
    """A loss that gives a fresh, unbiased estimate of its `exact` one at every call."""

    is_random = True

    def __init__(self, seed: int, tail: int) -> None:
        super().__init__()
        self.seed, self.tail = whole_number("seed", seed, 0), whole_number("tail", tail, 0)
        self._sampler: Sampler | None = None
        self._num_samplers = 0

    @abstractmethod
    def sampler(self, events: Events, stream: int = 0) -> "Sampler":
        """Index ``events``. Different streams, one for each process say, draw independently."""

    def forward(self, model: Hawkes, events: Data) -> Tensor:
        if torch.compiler.is_compiling():
            _rehearse(self, model, events)
        return super().forward(model, events)

    def total(self, model: Hawkes, events: Events) -> Tensor:
        if not len(events):
            return self.exact().total(model, events)
        return self._sampler_for(events).total(model)

    def _sampler_for(self, events: Events) -> "Sampler":
        if self._sampler is None or self._sampler.events is not events:
            self._num_samplers += 1  # other events, or the same ones again, get other draws
            self._sampler = cacheable(lambda: self.sampler(events, self._num_samplers - 1))
        return self._sampler

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name[0] != "_" and name != "training":  # the sampler was built from the settings
            self._sampler = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sampler": None}  # it holds the events


class Edges(NamedTuple):
    """The sample for sums over single events: see `ops.list_terms`."""

    mark: Any  # by what the events are ordered
    slices: Slices
    num_near: int
    rows: Tensor  # zeros, two for each slice


class Sampler(ABC):
    """Estimates a loss's total over ``events``, from another sample at each call.

    All that changes between calls lies in tensors that are updated in place, on the events' device.

    Attributes:
        state: The key of its random numbers, and how many samples it has drawn.
        size: How many events, or pairs of them, a call reads.
    """

    size: int
    draws_per_call = 1

    def __init__(self, loss: Stratified, events: Events, stream: int) -> None:
        key = np.random.SeedSequence((loss.seed, stream)).generate_state(1, np.uint64)
        self.events, self.state = events, events.types.new_tensor([key.view(np.int64)[0], 0])
        self.span = events.times.new_tensor([events.span])
        self.tail, self.is_ready = loss.tail, False
        self._edges: Edges | None = None

    @without_autocast
    def total(self, model: Hawkes) -> Tensor:
        """An unbiased estimate of the loss's total."""
        self.suit(model)
        with model.kernel.held():
            return self.estimate(model)

    def suit(self, model: Hawkes) -> None:
        """`prepare`, unless it has been prepared for a model like this one."""
        if not (self.is_ready and self.edges.mark == _ordering(model)):
            if model.impact is not None:  # which raises if the marks' effects overflow
                model.impact(model.impact.column(self.events))
            window = plain(model.kernel.window())
            cacheable(lambda: self.prepare(model, window))

    @property
    def layout(self) -> tuple[Any, ...]:
        """A key that changes whenever `prepare` gives a call other tensors to read."""
        return self.edges.mark, self.size

    @abstractmethod
    def estimate(self, model: Hawkes) -> Tensor:
        """`total`, once the sampler has been prepared for the model."""

    def prepare(self, model: Hawkes, window: Tensor) -> None:
        """Do all that reads from the device. It runs again once ``is_ready`` is set to False.

        Args:
            window: The kernel's. Under ``torch.func``, no parameter can be read here.
        """
        mark = _ordering(model)
        if self._edges is None or self._edges.mark != mark:
            marks = None if model.impact is None else model.impact.main.column(self.events)
            marks = marks if is_plain(model) else self.events.times
            near = singles.by_distance(self.events, self.tail)
            slices = near.then(singles.by_mark(self.events, marks))
            rows = slices.order.new_zeros(2 * len(slices.sizes))
            self._edges = Edges(mark, slices, len(near.sizes), rows)
        self.is_ready = True

    def state_dict(self) -> dict[str, Any]:
        return {"position": int(self.state[1])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state[1] = state["position"]

    @property
    def edges(self) -> Edges:
        assert self._edges is not None
        return self._edges

    def noise(self, *sizes: int, rotating: bool = False) -> tuple[Tensor, ...]:
        """The next sample's uniform numbers: for the `edges`, and then so many more."""
        sizes = (len(self.edges.slices.sizes), *sizes)
        numbers = ops.uniform(self.state, sum(sizes), rotating)
        cacheable(lambda: self.state[1].add_(1))
        return numbers.split(sizes)

    def listed(self, noise: Tensor, pairs: tuple[Drawn, Allotment] | None = None) -> Listed:
        """The terms of any ``pairs``, and then those of a sample of the `edges`."""
        slices, num_near = self.edges.slices, self.edges.num_near
        return ops.list_terms(self.events, self.span, slices, noise, num_near, pairs)

    def response(self, model: Hawkes) -> Response:
        """The model's response, without its marks' effects."""
        if model.impact is None:
            return model.response(self.events)
        return picking.response(model.kernel, model.adjacency.values, self.events)

    def survivals(self, response: Response, targets: Tensor | None, own: Pairs) -> Tensor:
        """For the entries of single events, their children that lie beyond the ``high`` edge."""
        at_edges = own._replace(lags=own.highs, rows=self.edges.rows)
        return sampled_sum(response.survival(targets), at_edges)


def is_plain(model: Hawkes) -> bool:
    """Whether what an event triggers follows from its type and its mark alone."""
    return not (model.adjacency.varies_by or model.baseline.weighs_roots or model.space)


def _ordering(model: Hawkes) -> Any:
    return model.impact and model.impact.names, is_plain(model)


@untraced
@torch.no_grad()
def _rehearse(loss: Stratified, model: Hawkes, events: Data) -> None:
    """Fill every cache by one call, and take back its draw. The compiler then only reads them."""
    events = loss.observed(model, events)
    loss.check(model)
    if isinstance(events, Events) and len(events) and loss.size(events):
        sampler = loss._sampler_for(events)
        state = copy.deepcopy(sampler.state_dict())
        sampler.total(model)
        sampler.load_state_dict(state)
