"""The DataModule: stratified minibatches, or minibatches of whole sequences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchhawkes.checks import whole_number
from torchhawkes.data import Events
from torchhawkes.losses import LSE, Loss, StratifiedLSE
from torchhawkes.losses.stratified import Minibatch, Sampler
from torchhawkes.models import Hawkes


class StratifiedBatch(NamedTuple):
    sampler: Sampler
    minibatch: Minibatch

    def total(self, model: Hawkes) -> Tensor:
        """An unbiased estimate of the loss's total over all the data."""
        return self.sampler.total(model, self.minibatch)


class SequenceBatch(NamedTuple):
    loss: Loss
    events: Events
    weight: float

    def total(self, model: Hawkes) -> Tensor:
        """An unbiased estimate of the loss's total over all the data."""
        return self.loss.total(model, self.events) * self.weight


class HawkesDataModule(LightningDataModule):
    """Yields the minibatches that the module's loss needs, on the training device.

    Args:
        events: All the training data.
        batch_size: Sequences in a minibatch, for the exact losses.
        steps_per_epoch: Minibatches in an epoch.
        seed: For the order of the sequences. The stratified LSE has its own.
    """

    def __init__(
        self, events: Events, batch_size: int = 64, steps_per_epoch: int = 100, seed: int = 0
    ) -> None:
        super().__init__()
        self.events, self.batch_size = events, whole_number("batch_size", batch_size)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch)
        self.seed = whole_number("seed", seed, least=0)
        self._batches: StratifiedBatches | SequenceBatches | None = None
        self._resumed: dict[str, Any] = {}

    def batches(
        self, loss: Loss, device: torch.device | str = "cpu", rank: int = 0
    ) -> "StratifiedBatches | SequenceBatches":
        """An iterable that gives an epoch of new minibatches each time. Ranks differ in theirs."""
        kind = StratifiedBatches if isinstance(loss, StratifiedLSE) else SequenceBatches
        self._batches = kind(self, loss, torch.device(device), rank)
        if self._resumed.get("kind") == kind.__name__:
            self._batches.load_state_dict(self._resumed)
        return self._batches

    def train_dataloader(self) -> Any:
        # Not a DataLoader: the allocation adapts between steps, so nothing may be drawn ahead.
        trainer: Any = self.trainer
        loss = trainer.lightning_module.loss
        return self.batches(loss, trainer.strategy.root_device, trainer.global_rank)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch

    def state_dict(self) -> dict[str, Any]:
        if self._batches is None:
            return {}
        return {"kind": type(self._batches).__name__, **self._batches.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict


class StratifiedBatches:
    """Stratified samples, drawn on the training device."""

    def __init__(self, data: HawkesDataModule, loss: Any, device: torch.device, rank: int) -> None:
        self.steps = data.steps_per_epoch
        self.sampler = Sampler(loss, data.events.to(device), stream=rank)

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[StratifiedBatch]:
        return (StratifiedBatch(self.sampler, self.sampler.draw()) for _ in range(self.steps))

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.sampler.num_draws, "moments": self.sampler.allocation.moments}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        allocation, self.sampler.num_draws = self.sampler.allocation, state["position"]
        if state["moments"].shape == allocation.moments.shape:  # else the data has changed
            allocation.moments = state["moments"].to(allocation.moments)


class SequenceBatches:
    """Whole sequences, shuffled anew for each pass. They are cut on the CPU and then sent over."""

    def __init__(self, data: HawkesDataModule, loss: Loss, device: torch.device, rank: int) -> None:
        self.steps, self.device = data.steps_per_epoch, device
        self.parts = -(-data.events.num_sequences // data.batch_size)
        self.loss = loss.for_training(full_batch=self.parts == 1 and device.type == "cpu")
        self.events = data.events.to(device if self.parts == 1 else "cpu")
        self.key, self.position = (data.seed, rank), 0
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
