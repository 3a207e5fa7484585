"""An encoder with its head: scoring, prediction, simulation and the saved file.

The format: safetensors, with the `state_dict()`, and the encoder's and the head's settings under
the metadata key `torchhawkes`. Version 1 has no bins, marks or unit of time. Version 2 has no
state-space encoder.
"""

import os
from datetime import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.checks import finite_array, finite_number, one_of, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.data.columns import default_names
from torchhawkes.models import storage
from torchhawkes.models.base import Futures, Lineage
from torchhawkes.nn.batches.collation import Batch, MarkedBatch
from torchhawkes.nn.encoders import FAMILIES, Encoder
from torchhawkes.nn.head.module import HawkesHead
from torchhawkes.nn.head.next_event import Seed, as_generator
from torchhawkes.nn.sequence import generation, passes
from torchhawkes.nn.sequence.composition import Joined
from torchhawkes.nn.sequence.continuations import Continuations, draw
from torchhawkes.nn.sequence.lineage import lineage
from torchhawkes.runtime import files

FORMAT_VERSION = 3
MAX_LENGTH = 100_000  # of a forecast's future, whose events are drawn one after another


class SequenceModel(Joined):
    """An encoder and a `HawkesHead` as one model. ``model(batch)`` is the loss per event.

    `residuals`, `goodness_of_fit`, `verdict`, `forecast`, `backtest`, `report` and the plots of
    intensities, residuals and forecasts take it as they take a `Hawkes` model.

    Args:
        encoder: A causal module from ``(times, types, mask)`` to ``[B, L, H]``. With ``marks``, it
            gets their ``[B, L, C]`` values as a fourth argument.
        head: A `HawkesHead` for that H.
        skip_first: Score each sequence from its first event on, without it, as EasyTPP does. That
            suits windows that open at an event.
        marks: Names among the events' marks, which the encoder reads. The head scores the density
            of the first ``head.marks`` of them. The rest are covariates.

    Attributes:
        type_names, unit, origin: Those of the events that it started from.

    Example:
        >>> events = th.Events([0.4, 0.9, 2.3, 2.45], [0, 1, 1, 0], end=3)
        >>> head = th.nn.HawkesHead(8, 2, bins=16)
        >>> model = th.nn.SequenceModel(th.nn.GRU(2, 8), head).initialize(events)
        >>> model.expected_counts(events).shape, model.simulate(5, history=events).end
        (torch.Size([1, 2]), 5.0)
    """

    def initialize(self, events: Events) -> "SequenceModel":
        """Start the head, and an encoder of ours, from the training ``events``."""
        self.check(events)
        self.head.initialize(events, self.mark_names)
        if isinstance(self.encoder, Encoder):
            self.encoder.initialize(events, self.mark_names)
        if events.type_names != default_names(self.num_types):
            self.type_names = list(events.type_names)
        self.unit, self.origin = events.unit, events.origin
        return self

    def forward(self, batch: Batch | MarkedBatch) -> Tensor:  # type: ignore[override]
        """Compute the negative log-likelihood per scored event of a `Batch`, to train on."""
        hidden = self.encode(batch)
        return self.head(hidden, *batch[:4], skip_first=self.skip_first, **self._marks(batch))

    def log_likelihood(
        self, batch: Batch | MarkedBatch | Events, reduction: str | None = None
    ) -> Tensor:
        """In nats: ``[B]`` for a batch. For `Events`, the sum, with no dropout or gradient.

        Args:
            reduction: ``"none"`` gives each sequence's in either case, and ``"sum"`` their sum.
        """
        one_of(None, "none", "sum")("reduction", reduction)
        if isinstance(batch, Events):
            with self.evaluating():
                each, reduction = passes.log_likelihoods(self, batch), reduction or "sum"
        else:
            given = (self.encode(batch), *batch[:4], self.skip_first)
            each = self.head.log_likelihood(*given, **self._marks(batch))
        return each.sum() if reduction == "sum" else each

    def num_scored(self, batch: Batch | MarkedBatch | Events) -> Tensor:
        """Count the events that the loss scores."""
        if isinstance(batch, Events):
            return self.scored(batch).sum()
        return (batch.mask.sum(1) - int(self.skip_first)).clamp(min=0).sum()

    def evaluate(self, events: Events, batch_size: int = 64) -> dict[str, float]:
        """The log-likelihood per scored event, and how well each event predicts the next.

        The predictions are the likeliest type, whatever its time, and the mean gap.
        """
        events = self.renumbered(events) if isinstance(events, Events) else events
        with self.evaluating():
            return passes.evaluation(self, events, whole_number("batch_size", batch_size))

    def renumbered(self, events: Events) -> Events:
        """``events`` with all of the model's types, in its order."""
        is_named = default_names(events.num_types) != events.type_names
        return events.with_types(self.type_names if is_named else default_names(self.num_types))

    def intensity(self, events: Events, at: ArrayLike, sequence: int | None = None) -> Tensor:
        """``[len(at), D]``, λ just before each time in ``at``, given the events before it.

        Args:
            sequence: Which one, if ``events`` holds several.
        """
        self.check(events)
        at = torch.from_numpy(finite_array("at", at).reshape(-1)).to(self.device)
        with self.evaluating():
            return passes.intensity(self, events.one_sequence(sequence), at)

    def lineage(self, events: Events) -> Lineage:
        self.check(events)
        if events.device != self.device:
            raise ValueError(f"The model is on {self.device}. Use events.to(model.device).")
        with self.evaluating():
            return lineage(self, events)

    def continuations(
        self, events: Events, next_events: int = 10, samples: int = 100, seed: Seed = 0
    ) -> Continuations:
        """Draw the events that follow the end of each sequence's window, all in one batch.

        Args:
            events: The histories.
            next_events: How many events each continuation has.
            samples: How many continuations each history gets.
            seed: A number, a generator, or None for torch's own generator.
        """
        self.check(events)
        sizes = whole_number("next_events", next_events), whole_number("samples", samples)
        with self.evaluating():
            return draw(self, events, *sizes, as_generator(seed, self.device))

    def integrals(self, events: Events) -> passes.Integrals:
        """The `compensator` and the `expected_counts`, from one pass."""
        with self.evaluating():
            return passes.integrals(self, events)

    def compensator(self, events: Events) -> Tensor:
        """``[N]`` in float64, ∫ λ of each event's own type, from where the scoring starts.

        It is zero for history, and with ``skip_first`` for a sequence's first event. With a
        resolution, each event's place within its tick is one seeded draw from the model.
        """
        return self.integrals(events).at_events

    def expected_counts(self, events: Events) -> Tensor:
        """``[S, D]`` in float64, ∫ λ over the scored part of each sequence's window."""
        return self.integrals(events).totals

    def simulate(
        self,
        end: float,
        seed: Seed = 0,
        *,
        history: Events | None = None,
        sequences: int = 1,
        max_length: int = 1000,
        max_events: int = 50_000_000,
    ) -> Events:
        """Draw whole sequences exactly, on ``[0, end]`` or from the history's end to ``end``.

        With an encoder that resumes, each event costs the same. Another runs again for each.

        Args:
            seed: A number, a generator, or None for torch's own generator.
            history: One sequence to continue. It stays in the result as history.
            sequences: How many independent sequences to draw.
            max_length, max_events: It raises an error rather than pass so many new events in one
                sequence, or in all.
        """
        if history is None:
            history = Events([], end=0.0, type_names=self.type_names)
            history = history.replace(unit=self.unit, origin=self.origin)
        limits = {"max_length": max_length, "max_events": max_events}
        return generation.behind(history, self.futures(history, end, sequences, seed, **limits))

    def futures(
        self, history: Events, end: float, count: int, seed: Seed, max_length: int, max_events: int
    ) -> Events:
        """As `simulate`, but the result holds the new events alone."""
        self.check(history)
        if history.num_sequences > 1:
            raise ValueError("history holds several sequences. Choose one: history.select([0]).")
        given = {"sequences": count, "max_length": max_length, "max_events": max_events}
        count, *limits = (whole_number(name, value) for name, value in given.items())
        end, generator = finite_number("end", end), as_generator(seed, self.device)
        with self.evaluating():
            return generation.futures(self, history, end, count, generator, *limits)

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        if self.skip_first and not len(pasts[0]):
            raise ValueError("The model was not trained on first events. Give it a history of one.")
        given = (pasts[0].end + horizon, samples, int(rng.integers(2**62)), MAX_LENGTH, room)
        return Futures.of(self.futures(pasts[0], *given).to("cpu"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, which `load` reads."""
        storage.write(path, self.description(), self.state_dict())

    def describe(self) -> str:
        return f"{type(self.encoder).__name__} of size {self.head.hidden_size}"

    def description(self) -> dict[str, Any]:
        """The plain data from which, with its ``state_dict``, it is built again."""
        family = next((n for n, kind in FAMILIES.items() if type(self.encoder) is kind), None)
        return {
            "version": FORMAT_VERSION,
            "model": "sequence",
            "family": family,
            "encoder": self.encoder.arguments if family else None,
            "head": self.head.settings(),
            "skip_first": self.skip_first,
            "type_names": self.type_names,
            "marks": self.mark_names,
            "unit": self.unit,
            "origin": self.origin and self.origin.isoformat(),
        }

    def _marks(self, batch: Batch | MarkedBatch) -> dict[str, Any]:
        return {"marks": self.scored_marks(batch)} if self.head.marks else {}


def rebuild(
    description: dict[str, Any], tensors: dict[str, Tensor], modules: list[nn.Module]
) -> SequenceModel:
    """The inverse of `SequenceModel.save`, ready to evaluate."""
    files.require_version(description["version"], FORMAT_VERSION)
    if description["family"] is None and len(modules) != 1:
        raise ValueError("its encoder is your own code. Build one like it, and pass it as modules.")
    for name, tensor in tensors.items():
        finite_array(name, tensor)
    with torch.device("meta"):  # which draws no random weights, and takes no memory
        encoder = (
            modules[0] if modules else FAMILIES[description["family"]](**description["encoder"])
        )
        head, marks = HawkesHead(**description["head"]), description.get("marks", ())
        model = SequenceModel(encoder, head, description["skip_first"], marks=marks)
    try:
        model.load_state_dict(tensors, assign=True)
    except RuntimeError as error:
        raise ValueError(f"its encoder was built differently: {error}") from None
    model.type_names, model.unit = list(description["type_names"]), description.get("unit")
    model.origin = datetime.fromisoformat(text) if (text := description.get("origin")) else None
    return model.eval()
