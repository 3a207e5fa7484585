"""Minibatches: stratified samples, whole sequences, or pieces of a store."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.data import Events, Store
from torchhawkes.losses import LSE, Loss
from torchhawkes.losses.stratified import Sampler, Stratified
from torchhawkes.models import Hawkes
from torchhawkes.trainers.lightning.graphs import Replayed

PIECE_SIZE = 1 << 16
REACH_MARGIN = 2.0  # for the kernel to grow within an epoch


# Batches are no tuples or dataclasses, whose tensors Lightning would copy and convert in each step.
class StratifiedBatch:
    """The sample is drawn as it is evaluated, so that drawing is part of the step."""

    def __init__(self, sampler: Sampler | Replayed, weight: float = 1.0) -> None:
        self.sampler, self.weight = sampler, weight

    def total(self, model: Hawkes) -> Tensor:
        """An unbiased estimate of the loss's total over all the data."""
        total = self.sampler.total(model)
        return total if self.weight == 1 else total * self.weight

    @property
    def size(self) -> int:
        """How many events or pairs it reads, each of which counts as one event of a pass."""
        return self.sampler.size


class SequenceBatch:
    """Events, and how many such batches all the data would make."""

    def __init__(self, loss: Loss, events: Events, weight: float) -> None:
        self.loss, self.events, self.weight = loss, events, weight

    def total(self, model: Hawkes) -> Tensor:
        """An unbiased estimate of the loss's total over all the data."""
        return self.loss.total(model, self.events) * self.weight

    @property
    def size(self) -> int:
        return len(self.events)


class StratifiedBatches:
    """Stratified samples, drawn on the training device."""

    def __init__(self, data: Any, loss: Any, device: torch.device, stream: int) -> None:
        self.steps = data.steps_per_epoch
        self.sampler = loss.sampler(data.events_on(device), stream=stream)
        self.batch = StratifiedBatch(Replayed(self.sampler))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[StratifiedBatch]:
        self.sampler.is_ready = False  # the kernel's memory may have changed
        return itertools.repeat(self.batch, self.steps)

    def state_dict(self) -> dict[str, Any]:
        return self.sampler.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sampler.load_state_dict(state)


class SequenceBatches:
    """Whole sequences, shuffled anew for each pass. They are cut on the CPU and then sent over."""

    def __init__(self, data: Any, loss: Loss, device: torch.device, stream: int) -> None:
        self.steps, self.device = data.steps_per_epoch, device
        self.parts = -(-data.events.num_sequences // data.batch_size)
        self.loss = loss.for_training(full_batch=self.parts == 1 and device.type == "cpu")
        self.events = data.events_on(device) if self.parts == 1 else data.events.to("cpu")
        self.key, self.position = (data.seed, stream), 0
        self.shuffled: tuple[int, list[Any]] = (-1, [])

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[SequenceBatch]:
        return (SequenceBatch(self.loss, self._next(), self.parts) for _ in range(self.steps))

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position = state["position"]

    def _next(self) -> Events:
        if self.parts == 1:
            return self.events
        number, part = divmod(self.position, self.parts)
        if number != self.shuffled[0]:
            rng = np.random.default_rng((*self.key, number))
            order = rng.permutation(self.events.num_sequences)
            self.shuffled = (number, np.array_split(order, self.parts))
        self.position += 1
        batch = self.events.select(self.shuffled[1][part])
        if isinstance(self.loss, LSE) and self.device.type != "cpu":
            _ = batch.tied_pairs  # counted on the CPU, so before the move
        return batch.to(self.device)


class PieceBatches:
    """One piece of a store in each step, shuffled anew for each pass.

    Args:
        shares: Into how many shards the data was cut, if ``store`` is one.
        reach: Gives the kernel's window.
    """

    def __init__(
        self,
        data: Any,
        loss: Loss,
        store: Store,
        stream: int,
        shares: int,
        reach: Callable[[], float],
    ) -> None:
        self.steps, self.key, self.reach = data.steps_per_epoch, (data.seed, stream), reach
        self.store = store.with_pieces(min(store.piece_size, PIECE_SIZE))
        self.loss, self.weight = loss.for_training(False), shares * self.store.num_pieces
        self.position, self.shuffled = 0, (-1, np.empty(0, int))
        self.sampler: Sampler | None = None
        self.learned: dict[str, Any] = {}  # what one piece's sampler hands on to the next
        self.window = 0.0

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[StratifiedBatch | SequenceBatch]:
        if not (self.position % self.steps and self.window):  # else it resumes within an epoch
            self.window = REACH_MARGIN * self.reach()
        return (self._next() for _ in range(self.steps))

    def state_dict(self) -> dict[str, Any]:
        learned = self.learned if self.sampler is None else self.sampler.state_dict()
        return {**learned, "position": self.position, "window": self.window}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position, self.sampler = state["position"], None
        self.learned = {name: own for name, own in state.items() if name not in ("kind", "others")}
        self.window = state.get("window", 0.0)

    def _next(self) -> StratifiedBatch | SequenceBatch:
        number, place = divmod(self.position, self.store.num_pieces)
        if number != self.shuffled[0]:
            rng = np.random.default_rng((*self.key, number))
            self.shuffled = (number, rng.permutation(self.store.num_pieces))
        if (reach := self.reach()) > self.window:
            self.window = REACH_MARGIN * reach
        events, loss = self.store.piece(self.shuffled[1][place], self.window), self.loss
        self.position += 1
        if not (isinstance(loss, Stratified) and len(events)):
            return SequenceBatch(loss, events, self.weight)
        learned = {}
        if self.sampler is None or self.sampler.events is not events:
            learned, self.sampler = self.state_dict(), loss.sampler(events, self.key[1])
        position = (self.position - 1) * self.sampler.draws_per_call
        self.sampler.load_state_dict({**learned, "position": position})
        return StratifiedBatch(self.sampler, self.weight)


Batches = StratifiedBatches | SequenceBatches | PieceBatches
