"""The DataModule for neural sequence models."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchhawkes.core.checks import optional, whole_number
from torchhawkes.data import Events, read_easytpp
from torchhawkes.data.readers.easytpp import SPLITS
from torchhawkes.nn import Sequences, Stream, collate
from torchhawkes.nn.encoders import resumes
from torchhawkes.trainers.lightning.restoring import global_seed
from torchhawkes.trainers.lightning.scoring import Whole

LONGEST_WHOLE, CHUNK = 2048, 64  # events of a sequence
LIMIT = 100_000  # events of a sequence that an encoder must read whole
RECENT = 4096  # events of the dev split's history, which are read again after each epoch


class SequenceDataModule(LightningDataModule):
    """Batches of whole sequences, or chunks of long ones, with the marks that the model reads.

    Args:
        train, dev, test: The splits. Only the first is needed. The others may have history. While
            it trains, the dev split keeps only the latest 4,096 events of that.
        seed: For the order of the training sequences, together with any of ``seed_everything``.
        chunk: Train on a `Stream`, with so many events of each span in a step. By default that is
            64 if a sequence has over 2,048 events and the encoder has a ``resume`` method. Any
            other encoder is refused past 100,000.

    Attributes:
        splits: The events by name. ``Trainer.predict`` continues ``"predict"``, or else the test.
    """

    _order: torch.Generator | None = None
    _resumed: Tensor | None = None

    def __init__(
        self,
        train: Events,
        dev: Events | None = None,
        test: Events | None = None,
        batch_size: int = 64,
        seed: int = 0,
        chunk: int | None = None,
    ) -> None:
        super().__init__()
        given = zip(SPLITS, (Sequences(train).events, dev, test), strict=True)
        splits = {name: events for name, events in given if events is not None}
        names = Events.concat(getattr(own, "outline", own) for own in splits.values()).type_names
        self.splits = {name: events.with_types(names) for name, events in splits.items()}
        self.type_names, self.num_types = names, len(names)
        self.batch_size = whole_number("batch_size", batch_size)
        self.seed = whole_number("seed", seed, least=0)
        self.chunk = optional(whole_number)("chunk", chunk)

    @classmethod
    def from_easytpp(
        cls, path: str | os.PathLike[str], batch_size: int = 64, seed: int = 0
    ) -> "SequenceDataModule":
        """From a folder with a file for each split, or from one file that holds all three."""
        train, dev, test = (read_easytpp(path, split) for split in SPLITS)
        return cls(train, dev, test, batch_size, seed)

    @property
    def time_scale(self) -> float:
        """The mean gap between training events."""
        train = self.splits["train"]
        if not (len(train) and train.duration):
            raise ValueError("The training split has no events, or no time passes in it.")
        return train.duration / len(train)

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.splits})"

    def train_dataloader(self) -> Any:
        train, trainer, model = self.splits["train"], self.trainer, self._model()
        marks, epoch = getattr(model, "mark_names", ()), trainer.current_epoch if trainer else 0
        # A CPU's generator reads only the lowest 32 bits.
        seed = (self.seed + (epoch << 16) + global_seed() * 2_654_435_761) % 2**32
        longest, is_recurrent = int(train.offsets.diff().max()), model and resumes(model.encoder)
        loader: Any
        if self.chunk or longest > (LONGEST_WHOLE if is_recurrent else LIMIT):
            loader = Stream(
                train, self.chunk or CHUNK, self.batch_size, marks, seed, *self._place()
            )
        else:
            whole, order = Sequences(train, marks), torch.Generator().manual_seed(seed)
            loader = DataLoader(
                whole, self.batch_size, shuffle=True, collate_fn=collate, generator=order
            )
        self._order = loader.generator
        if self._resumed is not None:
            loader.generator.set_state(self._resumed)
        return loader

    def val_dataloader(self) -> Any:
        if (dev := self.splits.get("dev")) is None:
            return []
        if self.trainer and self.trainer.state.fn == "fit":
            index = torch.arange(len(dev), device=dev.device)
            dev = dev.keep(index >= dev.per_event(dev.first_scored) - RECENT)
        return self._scored(dev)

    def test_dataloader(self) -> Any:
        test = self.splits.get("test")
        return [] if test is None else self._scored(test)

    def predict_dataloader(self) -> Any:
        name = next(own for own in ("predict", *SPLITS[::-1]) if own in self.splits)
        return Shares(self.splits[name], self.batch_size)

    def state_dict(self) -> dict[str, Any]:
        return {} if self._order is None else {"order": self._order.get_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict.get("order")

    def _scored(self, events: Events) -> "Shares":
        """Padded batches, unless the model must read a history or a long sequence by itself."""
        is_plain = events.scored.all() and events.offsets.diff().max() <= LONGEST_WHOLE
        marks = getattr(self._model(), "mark_names", ())
        prepare = functools.partial(collate, marks=marks) if is_plain else Whole
        return Shares(events, self.batch_size, *self._place(), prepare)

    def _model(self) -> Any:
        return getattr(self.trainer and self.trainer.lightning_module, "model", None)

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)


class Shares:
    """One rank's sequences, in batches. All ranks take equally many steps, and none repeats one."""

    def __init__(
        self,
        events: Events,
        batch_size: int,
        rank: int = 0,
        ranks: int = 1,
        prepare: Callable[[Events], Any] = Whole,
    ) -> None:
        self.prepare = prepare
        groups = torch.arange(events.num_sequences).split(batch_size * ranks)
        self.events, self.rows = events, [own[rank::ranks] for own in groups]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Any]:
        events = self.events
        for rows in self.rows:
            if len(rows) == events.num_sequences:
                yield self.prepare(events)
            elif len(rows):
                yield self.prepare(events.select(rows))
            else:  # a window with no length and no event scores zero
                empty = events.outline.select([0])
                yield Whole(empty.replace(ends=empty.starts))
