"""Learning from events that keep coming.

The format: A model file that also holds the learner's state under `stream.`, and the last events
under `recent.`.
"""

import dataclasses
import math
import os
from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.data.observations import recorded
from torchhawkes.models import Hawkes, storage
from torchhawkes.runtime import files
from torchhawkes.trainers.online.learner import Learner
from torchhawkes.trainers.online.trainer import EVENTS_AT_ONCE, RKHS

FORMAT_VERSION = 1


class Stream:
    """Learn a model from events as they arrive, one chunk after another, in constant memory.

    Any split into chunks gives the model that one pass of ``trainer`` gives, provided that nothing
    is left for the first chunk to settle: a window, a range of marks, a region or a reach.

    Args:
        model: A model with `kernels.RKHS`, which is fitted in place.
        trainer: A `trainers.RKHS` with the settings of the steps.

    Attributes:
        model: The current model.
        clock: How far the stream has been observed.

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(2000)
        >>> stream = th.Stream(th.Hawkes(1, th.kernels.RKHS(window=5.0)))
        >>> scores = [stream.partial_fit(events.window(t, t + 500)) for t in range(0, 2000, 500)]
        >>> round(stream.model.branching_matrix().item(), 1)
        0.5
    """

    def __init__(self, model: Hawkes, trainer: RKHS | None = None) -> None:
        self.model, self.trainer = model, RKHS() if trainer is None else trainer
        if not (isinstance(self.trainer, RKHS) and self.trainer.epochs == 1):
            raise ValueError("A stream passes once. Give th.trainers.RKHS(), with epochs left out.")
        self.trainer.check(model)
        self.clock = -math.inf
        self._learner: Learner | None = None
        self._recent: Events | None = None  # the events that can still excite

    def partial_fit(self, chunk: Events) -> float | None:
        """Score ``chunk`` with the current model, then learn from it.

        The time since the last chunk counts as observed. History in a later chunk has been seen,
        and is skipped. A late event is refused, and changes nothing.

        Args:
            chunk: The events since the last call.

        Returns:
            The log-likelihood from the clock to the chunk's end; None if there was no model yet.
        """
        model = self.model
        chunk = recorded(chunk).to(model.device)
        if self._recent is not None and chunk.is_in_memory:
            chunk = self._renumbered(chunk)
        model.check(chunk)
        if chunk.num_sequences > 1:
            raise ValueError(f"chunk holds {chunk.num_sequences} sequences. A stream is one.")
        joined = self._joined(chunk.to("cpu"))
        begin, score = len(joined) - chunk.num_scored + self._repeats(chunk), None
        parts = (model.baseline.quantity, model.adjacency.quantity)
        if self._learner is not None or all(part.is_set for part in parts):
            score = self._score(joined, begin)
        if self._learner is None:
            self._learner = self.trainer.learner(model, chunk)
            self._learner.open(joined)
        for first in range(begin, len(joined), EVENTS_AT_ONCE):
            self._learner.feed(joined, first, min(len(joined), first + EVENTS_AT_ONCE))
        self.clock = joined.end
        self._learner.publish(self.clock)
        self._recent = _part(
            joined, int((self.clock - joined.times > model.kernel.window().item()).sum())
        )
        return score

    @property
    def recent(self) -> Events:
        """The events that can still excite: the ``history`` to simulate on from."""
        if self._recent is None:
            raise ValueError("The stream has seen nothing yet. Call partial_fit first.")
        return self._recent.replace(starts=self._recent.ends)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, from which `load` goes on. `th.load` gives its model."""
        recent, (description, tensors) = self.recent, storage.describe(self.model)
        assert self._learner is not None
        tensors |= {
            f"stream.{name}": torch.from_numpy(x) for name, x in self._learner.state.items()
        }
        columns = {"times": recent.times, "types": recent.types}
        columns |= {f"marks.{name}": values for name, values in recent.marks.items()}
        tensors |= {f"recent.{name}": values for name, values in columns.items()}
        entry = {
            "version": FORMAT_VERSION,
            "clock": self.clock,
            "trainer": dataclasses.asdict(self.trainer),
        }
        storage.write(path, {**description, "stream": entry}, tensors)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Stream":
        """The stream that `save` wrote, on the CPU. Nothing in the file is run."""

        def rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> "Stream":
            if (entry := description.get("stream")) is None:
                raise ValueError("it holds a model alone. Begin a new Stream(th.load(path)).")
            files.require_version(entry["version"], FORMAT_VERSION)
            stream = cls(
                model := storage.rebuild(Hawkes, description, tensors), RKHS(**entry["trainer"])
            )
            stream.clock, marks = entry["clock"], storage.under("recent.marks", tensors)
            columns = (tensors["recent.times"], tensors["recent.types"], stream.clock, stream.clock)
            stream._recent = Events(*columns, marks=marks, type_names=model.type_names).replace(
                unit=model.unit, origin=model.origin
            )
            stream._learner = Learner(model, stream.trainer)
            stream._learner.restore(
                {n: t.numpy() for n, t in storage.under("stream", tensors).items()}
            )
            return stream

        return storage.read(path, rebuild)

    def _renumbered(self, chunk: Events) -> Events:
        """A chunk may lack some types."""
        is_part = set(chunk.type_names) <= set(self.model.type_names)
        return chunk.with_types(self.model.type_names) if is_part else chunk

    def _repeats(self, chunk: Events) -> int:
        """Windows that share an edge both hold the events on it."""
        if self._recent is None or chunk.start != self.clock:
            return 0
        seen, given = (own.types[own.times == self.clock].cpu() for own in (self._recent, chunk))
        is_window = chunk.was_cut or chunk.num_scored < len(chunk)
        return len(seen) if is_window and torch.equal(given[: len(seen)], seen) else 0

    def _joined(self, chunk: Events) -> Events:
        """The recent events as history, then the new ones, on the time since the clock."""
        names = self.model.mark_names
        chunk = chunk.replace(marks={name: chunk.marks[name] for name in names})
        if self._recent is None:
            return chunk
        if len({chunk.origin, self._recent.origin} - {None}) > 1:
            raise ValueError(
                f"chunk counts time from {chunk.origin}, the stream from {self._recent.origin}. "
                "Read it with start=stream.model.origin."
            )
        new = _part(chunk, len(chunk) - chunk.num_scored + self._repeats(chunk))
        if len(new) and new.times[0] < self.clock:
            raise ValueError(
                f"chunk has an event at {new.times[0].item()}, and the clock is already at "
                f"{self.clock}. Nothing was learned. Drop late events, or hold chunks back longer."
            )
        recent, clock = self._recent, chunk.ends.new_tensor([self.clock])
        return recent.replace(
            times=torch.cat([recent.times, new.times]),
            types=torch.cat([recent.types, new.types]),
            marks={name: torch.cat([recent.marks[name], new.marks[name]]) for name in names},
            offsets=torch.tensor([0, len(recent) + len(new)]),
            starts=clock,
            ends=chunk.ends.maximum(clock),
        )

    @torch.no_grad()
    def _score(self, joined: Events, begin: int) -> float:
        score = self.model.log_likelihood(joined.to(self.model.device)).item()
        if (joined.scored[:begin]).any():  # events on the clock itself were scored before
            before = _part(joined, 0, begin).replace(ends=joined.starts)
            score -= self.model.log_likelihood(before.to(self.model.device)).item()
        return -math.inf if math.isnan(score) else score


def _part(events: Events, begin: int, end: int | None = None) -> Events:
    """A run of the one sequence, in memory of its own."""
    times, types = (column[begin:end].clone() for column in (events.times, events.types))
    marks = {name: values[begin:end].clone() for name, values in events.marks.items()}
    return events.replace(
        times=times, types=types, marks=marks, offsets=torch.tensor([0, len(times)])
    )
