"""The DataModule, which chooses each rank's minibatches."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning.pytorch import LightningDataModule

from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.data import Data, Observations, Store
from torchhawkes.losses import Loss
from torchhawkes.losses.stratified import Stratified
from torchhawkes.trainers.lightning.batches import (
    Batches,
    PieceBatches,
    SequenceBatches,
    StratifiedBatches,
)
from torchhawkes.trainers.lightning.restoring import global_seed
from torchhawkes.trainers.lightning.scoring import Whole

if TYPE_CHECKING:
    from torchhawkes.trainers.lightning.module import HawkesModule


class HawkesDataModule(LightningDataModule):
    """Yields the minibatches that the module's loss needs, on the training device.

    Args:
        events: All the data, the same on every rank.
        batch_size: Sequences in a minibatch, for the exact losses. A store or a shard gives pieces
            of about 65,000 events instead.
        steps_per_epoch: Minibatches in an epoch.
        seed: For the order of the sequences. A stratified loss has its own. Any seed of
            ``seed_everything`` changes both draws too, but not what is held out.
        split: With ``"samples"`` each rank draws from all the data. With ``"shards"`` it has its
            own sequences, or its own span of time with the history that the kernel reaches.
        validation: Events to score after each epoch, or the share of ``events`` to hold out for
            that: whole sequences if there are five or more, and otherwise the latest events.
        test: Likewise, for ``Trainer.test`` and ``Trainer.predict``. It is held out first, so in
            time it comes after the validation. With none, those two take all of ``events``,
            as ``Trainer.validate`` does with no ``validation``.

    Attributes:
        events: The part that is trained on.
    """

    def __init__(
        self,
        events: Data,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        split: str = "samples",
        validation: float | Data | None = None,
        test: float | Data | None = None,
    ) -> None:
        super().__init__()
        self.events, self.batch_size = events, whole_number("batch_size", batch_size)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch)
        self.seed, self.split = whole_number("seed", seed, least=0), split
        if split not in ("samples", "shards"):
            raise ValueError(f"split={split!r} is not known. Use 'samples' or 'shards'.")
        self.whole, self._left = events, 1.0
        self.test = self._held_out("test", test)
        self.validation = self._held_out("validation", validation)
        self._limit: float | None = None  # the trainer's own on validation, while that is off
        self._batches: Batches | None = None
        self._resumed: dict[str, Any] = {}
        self._moved: tuple[Data, Data] = (self.events, self.events)

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.events})"

    def events_on(self, device: torch.device) -> Data:
        """`events`, which move to a device only once."""
        source, moved = self._moved
        self._moved = (self.events, (moved if source is self.events else self.events).to(device))
        return self._moved[1]

    def batches(
        self,
        loss: Loss,
        device: torch.device | str = "cpu",
        rank: int = 0,
        ranks: int = 1,
        reach: Callable[[], float] = lambda: math.inf,
    ) -> Batches:
        """An iterable that gives an epoch of new minibatches each time. Ranks differ in theirs."""
        events, shares = self.events, ranks if self.split == "shards" else 1
        stream = rank + (global_seed() << 20)
        if shares > 1 or not events.is_in_memory:
            own = Store.of(events).shard(rank % shares, shares).to(device)
            self._batches = PieceBatches(self, loss, own, stream, shares, reach)
        else:
            kind = StratifiedBatches if isinstance(loss, Stratified) else SequenceBatches
            self._batches = kind(self, loss, torch.device(device), stream)
        if self._resumed.get("kind") == type(self._batches).__name__:
            states = [self._resumed, *self._resumed.get("others", [])]
            self._batches.load_state_dict(states[rank % len(states)])
        return self._batches

    def train_dataloader(self) -> Any:
        # Not a DataLoader: the allocation adapts between steps, so nothing may be drawn ahead.
        trainer = self.trainer
        assert trainer is not None
        module = cast("HawkesModule", trainer.lightning_module)
        place = (trainer.global_rank, trainer.world_size)
        self.events = module.model.observed(self.events)
        return self.batches(
            module.loss,
            trainer.strategy.root_device,
            *place,
            lambda: module.model.kernel.window().item(),
        )

    def setup(self, stage: str) -> None:
        """A fit with nothing held out skips validation."""
        is_own = type(self).val_dataloader is HawkesDataModule.val_dataloader
        if stage == "fit" and self.trainer and self.validation is None and is_own:
            watched = (getattr(own, "monitor", None) for own in self.trainer.callbacks)  # type: ignore[attr-defined]
            if name := next((own for own in watched if own in ("val_loss", "val_nll")), None):
                raise ValueError(
                    f"A callback watches {name}, but no events are held out for it. Pass "
                    "validation=0.1, or --data.validation 0.1, say."
                )
            self._limit, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0

    def teardown(self, stage: str) -> None:
        if self.trainer and self._limit is not None:
            self.trainer.limit_val_batches, self._limit = self._limit, None

    def val_dataloader(self) -> Any:
        return Whole(self.whole if self.validation is None else self.validation)

    def test_dataloader(self) -> Any:
        return Whole(self.whole if self.test is None else self.test)

    predict_dataloader = test_dataloader

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch

    def state_dict(self) -> dict[str, Any]:
        """Rank 0's sampler, and the ``others``. Every rank must call this."""
        if self._batches is None:
            return {}
        own = self._batches.state_dict()
        states: list[Any] = [{n: x.cpu() if torch.is_tensor(x) else x for n, x in own.items()}]
        if self.trainer is not None and (ranks := self.trainer.world_size) > 1:
            states = states * ranks
            torch.distributed.all_gather_object(states, states[0])
        return {"kind": type(self._batches).__name__, **states[0], "others": states[1:]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict

    def _held_out(self, name: str, given: float | Data | None) -> Data | None:
        if given is None or isinstance(given, Observations):
            return given
        if not 0 < (share := finite_number(name, given)) < self._left:
            raise ValueError(
                f"{name}={given} must be events, or a share between 0 and {self._left:g}."
            )
        self.events, held = self.events.split(share / self._left, self.seed)
        self._left -= share
        return held
