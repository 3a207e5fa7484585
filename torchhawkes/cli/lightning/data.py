"""The choices of ``--data``."""

from typing import Any

from lightning.pytorch import LightningDataModule

from torchhawkes.cli import models, splits
from torchhawkes.data import Store, read_clicks, read_counts, read_easytpp, read_events
from torchhawkes.data.store.store_files import is_store
from torchhawkes.models import Hawkes


class Source(LightningDataModule):
    """Data that have been read, and the shares to hold out. The model makes its batches of them.

    Attributes:
        given: The validation and test data, where they come apart from the ``events``.
    """

    truth: Hawkes | None = None
    given: tuple[Any, ...] = ()
    marks: list[str]

    def __init__(
        self, events: Any, validation: float | None, test: float | None, seed: int
    ) -> None:
        super().__init__()
        self.events, self.validation, self.test, self.seed = events, validation, test, seed
        self.num_types, self.marks = events.num_types, []

    @property
    def num_inputs(self) -> int:
        return len(self.marks)

    def parts(self, validation: float | None = None, test: float | None = None) -> tuple[Any, ...]:
        """The training, validation and test data. The arguments stand in for missing shares."""
        if self.given:
            return self.events, *self.given
        shares = (self.validation or validation, self.test or test)
        return splits.in_three(self.events, *shares, self.seed)


class Data(Source):
    """Events from a file, or else simulated.

    Args:
        path: Any file that read_events reads, a store, or a folder of EasyTPP's files.
        time: The column of times, by name or by position from 0.
        type: The column of types.
        sequence: The column that tells independent sequences apart.
        unit: The unit of time, for dates.
        start: Where the window opens. By default at the first event.
        end: Where it closes. By default at the last event.
        header: Whether the first row holds names. By default this is detected.
        truth: The model to simulate, if there is no path.
        simulate_end: The length of that simulation.
        batch_size: Sequences in a minibatch, for the exact losses and for a sequence model.
        steps_per_epoch: Minibatches in an epoch.
        seed: For the simulation, the split and the order of the sequences.
        marks: Columns of numbers that the model needs.
        options: Further arguments of read_events, such as where or dayfirst.
        split: With several ranks, "samples" of all the data or "shards" of their own.
        validation: The share to hold out, and to score after each epoch (0.1 for a sequence model).
        test: The share to hold out for the commands test and predict (0.2 for a sequence model).
            With none, they take all.
        chunk: For a sequence model, the events of each span in a step. By default only sequences of
            over 2,048 events are cut into chunks.
    """

    def __init__(
        self,
        path: str | None = None,
        time: int | str | list[int | str] = "time",
        type: int | str | None = None,
        sequence: int | str | None = None,
        unit: str = "day",
        start: float | str | None = None,
        end: float | str | None = None,
        header: bool | None = None,
        truth: Hawkes | None = None,
        simulate_end: float = 10_000,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        marks: list[int | str] | None = None,
        options: dict[str, Any] | None = None,
        split: str = "samples",
        validation: float | None = None,
        test: float | None = None,
        chunk: int | None = None,
    ) -> None:
        events: Any
        named = {"type": type, "sequence": sequence, "start": start, "end": end, **(options or {})}
        if path is None:
            if truth is None:
                raise ValueError("There is nothing to fit. Pass --data.path events.csv.")
            events, self.truth = truth.simulate(simulate_end, seed), truth
        elif is_store(path):
            models.require_no_options(path, named)
            events = Store(path)
        elif splits.is_easytpp_alone(path):
            if validation or test or marks or any(own is not None for own in named.values()):
                raise ValueError(f"{path} has its own columns and splits. Pass only its path.")
            events, *held = (read_easytpp(path, name) for name in ("train", "dev", "test"))
            self.given = tuple(held)
        else:
            events = read_events(path, time, marks=marks or (), unit=unit, header=header, **named)
        super().__init__(events, validation, test, seed)
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.split, self.chunk = split, chunk
        self.marks = list(getattr(events, "marks", ())) if marks else []


class CountData(Source):
    """A table of counts, for CountModule.

    Args:
        path: A file that read_counts reads.
        time: The column of the bins' starts.
        counts: The column of counts, or one for each type.
        options: Further arguments of read_counts, such as type or unit.
        validation: The share to hold out, and to score as val_nll.
        test: The share to hold out for the command test.
        seed: For the split.
    """

    def __init__(
        self,
        path: str,
        time: int | str = "time",
        counts: int | str | list[int | str] = "count",
        options: dict[str, Any] | None = None,
        validation: float | None = None,
        test: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(read_counts(path, time, counts, **options or {}), validation, test, seed)


class ClickData(Source):
    """A log of clicks, for ConversionModule.

    Args:
        path: A file that read_clicks reads.
        time: The column of the clicks' times.
        conversion: The column of the conversions' times.
        options: Further arguments of read_clicks, such as features or unit.
        validation: The share to hold out, and to score as val_nll.
        test: The share to hold out for the command test.
    """

    def __init__(
        self,
        path: str,
        time: int | str = 0,
        conversion: int | str = 1,
        options: dict[str, Any] | None = None,
        validation: float | None = None,
        test: float | None = None,
    ) -> None:
        super().__init__(read_clicks(path, time, conversion, **options or {}), validation, test, 0)
