"""Exact simulation: by generations of children, or else by thinning."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_number, whole_number
from torchhawkes.data import Events
from torchhawkes.data.marks import require_mark
from torchhawkes.models import intensities
from torchhawkes.models.adjacency.base import Choice
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.composition import Composition
from torchhawkes.models.simulation import on_device, queue, states
from torchhawkes.models.simulation.windows import continuing

ANY = -1  # the sequence of an event that all of them have in their history


class _Born(NamedTuple):
    times: NDArray[np.float64]
    types: NDArray[np.int64]
    sequences: NDArray[np.int64]
    parents: NDArray[np.int64]  # in the order of birth
    marks: NDArray[np.float64]  # a column for each of the model's `mark_names`

    @classmethod
    def of(cls, history: Events, names: list[str]) -> "_Born":
        columns = [require_mark(history, name).numpy() for name in names]
        marks = np.reshape(columns, (len(columns), len(history))).T
        data = (history.times.numpy(), history.types.numpy(), history.sequence_ids.numpy())
        return cls(*data, np.full(len(history), -1), marks)

    def take(self, index: Any) -> "_Born":
        return _Born(*(field[index] for field in self))


def simulate(
    model: Composition,
    history: Events,
    end: float,
    seed: int,
    sequences: int,
    max_events: int,
    with_parents: bool,
) -> tuple[Events, Tensor]:
    """Continue each sequence of ``history`` to ``end``. See `Hawkes.simulate`."""
    end = finite_number("end", end)
    if end < history.end:
        raise ValueError(f"end={end} is before the simulation's start, {history.end}. Raise it.")
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    run = _Simulation(model, rng, whole_number("max_events", max_events))
    copies = whole_number("sequences", sequences)
    run.limit(copies * max(len(history), history.num_sequences))
    if on_device.serves(model, history, end, copies):
        return on_device.simulate(model, history, end, rng, copies, run.limit)
    history = history.to("cpu")
    if queued := queue.simulate(model, history, end, rng, copies, run.max_events, with_parents):
        return queued
    seen = _as_the_model_reads(model, history)
    history = seen.select(torch.arange(seen.num_sequences).repeat_interleave(copies))
    if model.baseline.has_roots and not len(history):
        history = run.roots(history)
    ahead = history.replace(starts=history.ends, ends=torch.full_like(history.ends, end))
    past, rates = _Born.of(history, model.mark_names), run.rates(seen, ahead)
    if model.link or model.recovery is not None:
        born = [past, *run.thinned(past, ahead, rates)]
    elif model.adjacency.mark_names:
        born = [past, run.switching(past, run.background(rates), ahead, history)]
    else:
        background = run.background(rates)
        first = np.append(run.extra_factors(history), np.ones(len(background.times)))
        born = run.generations(_joined([past, background]), ahead, ahead.span, first)
    events, parents = _assemble(_joined(born), history, end, model.mark_names)
    if model.detection is not None:
        chances = as_numpy(model.detection.probabilities(events.to(model.device)))
        events = events.keep(
            torch.from_numpy(rng.random(len(events)) < chances) | ~events.in_window
        )
    return events, parents


def _as_the_model_reads(model: Composition, history: Events) -> Events:
    """With its categories numbered as the model's are, and the covariates that it needs."""
    history = model.baseline.observed(history) if model.covariate_names else history
    effects = [] if model.impact is None else model.impact.members()
    labels = {name: own for effect in effects for name, own in effect.labels().items()}
    marks = {own.name: own.column(history) for own in effects if own.labels()}
    return history.replace(marks=history.marks | marks, categories=labels)


def shares_history(model: Composition, past: Events, end: float, copies: int) -> bool:
    """Whether `continued` serves: each event's children must not depend on the other events."""
    is_apart = len(past) > 0 and not (model.link or model.gains() or model.adjacency.mark_names)
    return is_apart and not on_device.serves(model, past, end, copies)


def continued(
    model: Composition, past: Events, end: float, seed: int, copies: int, max_events: int
) -> Events:
    """The new events of `simulate`, with no copy of the one sequence ``past``.

    Its events have ``copies`` times as many children, each of which goes to one copy at random.
    """
    run = _Simulation(model, np.random.default_rng(seed), max_events)
    run.spared = (copies - 1) * len(past)
    past, ends = _as_the_model_reads(model, past), past.ends.expand(copies).contiguous()
    ahead = past.outline.select(past.offsets.new_zeros(copies))
    ahead = ahead.replace(marks={}, starts=ends, ends=0 * ends + end)
    shared = _Born.of(past, model.mark_names)._replace(sequences=np.full(len(past), ANY))
    background = run.background(run.rates(past, ahead))
    factors = np.append(copies * run.extra_factors(past), np.ones(len(background.times)))
    reach = end - min(past.start, shared.times[0])
    born = _joined(run.generations(_joined([shared, background]), ahead, reach, factors))
    new = born.take(slice(len(past), None))
    new = new._replace(parents=np.full(len(new.times), -1))
    return _assemble(new, ahead.replace(ends=ends), end, model.mark_names)[0]


class _Simulation:
    def __init__(self, model: Composition, rng: np.random.Generator, max_events: int) -> None:
        self.model, self.rng, self.max_events = model, rng, max_events
        self.spared = 0  # copies of history that count towards the limit, but are never made

    def limit(self, count: float) -> None:
        if not count <= self.max_events:
            radius = self.model.spectral_radius(whole=True)
            cause = "so the process explodes. Lower the adjacency or" if radius >= 1 else "so lower"
            raise ValueError(
                f"The simulation passes max_events={self.max_events}. The spectral radius is "
                f"{radius:.3g}, {cause} end, or raise max_events."
            )

    def rates(self, past: Events, ahead: Events) -> Background:
        """The baseline's, with a draw of any hidden level, where ``ahead`` continues ``past``."""
        model, ahead = self.model, ahead.outline.to(self.model.device)
        mean = model.baseline.on(ahead)
        if model.baseline.hidden is None:
            return mean
        seen = intensities.response(model, model.observed(past.to(model.device)))
        return intensities.terms(model, seen)[0].drawn(self.rng, mean, ahead)

    def extra_factors(self, past: Events) -> NDArray[np.float64]:
        found = intensities.extra_factors(self.model, past.to(self.model.device))
        return np.ones(len(past)) if found is None else as_numpy(found)

    def background(self, given: Background) -> _Born:
        steps, rates = given.steps, Choice.of_rows(given.levels)
        lefts, rights, levels = map(as_numpy, (steps.lefts, steps.rights, steps.levels))
        expected = rates.totals[levels] * (rights - lefts)
        self.limit(expected.sum() / 2 - 100)  # before memory runs out
        pieces = np.repeat(np.arange(len(lefts)), self.rng.poisson(expected))
        times = rights[pieces] - self.rng.random(len(pieces)) * (rights - lefts)[pieces]
        types, space = rates.draw(self.rng, levels[pieces]), self.model.space
        marks = self._marks(len(times), space and space.draw_background(self.rng, len(times)))
        ids = as_numpy(steps.sequences)[pieces]
        return _Born(np.maximum(times, lefts[pieces]), types, ids, np.full(len(ids), -1), marks)

    def roots(self, blank: Events) -> Events:
        """One event of the first type at the end of each of these sequences, which have none."""
        count, space, adjacency = blank.num_sequences, self.model.space, self.model.adjacency
        marks = self._marks(count, space and space.draw_background(self.rng, count))
        if adjacency.mark_names:
            marks = np.column_stack([marks, states.first(adjacency, self.rng, count)[1]])
        return blank.replace(
            times=blank.ends.clone(),
            types=torch.zeros(count, dtype=torch.int64),
            offsets=torch.arange(count + 1),
            marks=dict(zip(self.model.mark_names, torch.tensor(marks.T), strict=True)),
        )

    def switching(self, past: _Born, background: _Born, ahead: Events, history: Events) -> _Born:
        """The new events of a model with a state."""

        def marked(count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            self.limit(count / 4)
            return (marks := self._marks(count, None)), self._strengths(marks)

        strengths = self._strengths(past.marks) * self.extra_factors(history)
        born = states.simulate(
            self.model, self.rng, history, strengths, background[:3], ahead, marked
        )
        self.limit(len(past.times) + len(born[0]))
        return _Born(*born)

    def generations(self, parents: _Born, ahead: Events, reach: float, factors: Any) -> list[_Born]:
        """``parents`` and all their descendants: one vectorised step for each generation.

        Args:
            reach: The longest lag at which a child can be kept.
            factors: On the children of each of these first parents.
        """
        model, rng, space = self.model, self.rng, self.model.space
        surface, adjacency = model.surface, model.adjacency
        totals, draw = surface.offspring(adjacency.values) if surface else adjacency.offspring()
        totals = totals.reshape(model.num_types, -1)  # by layer
        mass = model.kernel.most_mass(reach)
        draw_lags = model.kernel.draw if mass == 1 else partial(model.kernel.draw_among, mass)
        born, first, total = [parents], 0, len(parents.times)
        while len(parents.times):
            self.limit(total + self.spared)
            births = (
                surface.births(parents.marks)
                if surface
                else self._strengths(parents.marks)[:, None]
            )
            expected = (totals[parents.types] * births * np.reshape(factors, (-1, 1))).ravel()
            expected, factors = expected * mass, 1.0
            self.limit(expected.sum() / 2 - 100)
            mothers = np.repeat(np.arange(len(expected)), rng.poisson(expected))
            mothers, layers = np.divmod(mothers, totals.shape[1]) if surface else (mothers, 0)
            times, sources, ids, _, inherited = parents.take(mothers)
            types, components = draw(rng, sources * totals.shape[1] + layers)
            lags = draw_lags(rng, types, sources, components)
            # A lag too small to change the time would tie a child with its parent.
            times = np.maximum(times + lags, np.nextafter(times, np.inf))
            # Children of history that would have come before the start are known not to exist.
            keep = (times <= ahead.end) & (times > ahead.starts.numpy()[ids]) & (types >= 0)
            if (is_shared := keep & (ids == ANY)).any():
                ids[is_shared] = rng.integers(ahead.num_sequences, size=is_shared.sum())
            keep &= adjacency.survive(rng, times, types)
            places = None
            if space is not None:
                excess = model.excess(torch.from_numpy(inherited[:, 0]))
                places, is_inside = space.draw_children(rng, inherited[:, -2:], excess, layers)
                keep &= is_inside
            marks = self._marks(len(times), places)
            parents = _Born(times, types, ids, first + mothers, marks).take(keep)
            born.append(parents)
            first, total = total, total + len(parents.times)
        return born

    def thinned(self, past: _Born, ahead: Events, rates: Background) -> list[_Born]:
        """The new events of each sequence."""
        from torchhawkes.models.simulation.thinners import ByBounds, ByChildren

        model, steps, reach = self.model, rates.steps, max(ahead.span, 1e-300)
        law = np.ones((1, 1)) if model.impact is None else model.impact.distribution().numpy()
        marks = law[:-1].T
        thin = (
            ByChildren(model, self.rng, reach, self.background(rates)[:3])
            if model.link == "relu" and model.recovery is None
            else ByBounds(model, self.rng, reach)
        )
        strengths = (self._strengths(marks), law[-1].cumsum())
        lefts, levels, firsts = map(
            as_numpy, (steps.lefts, rates.levels[steps.levels], steps.firsts)
        )
        born, room = [], self.max_events
        for s, start in enumerate(ahead.starts.tolist()):
            own, pieces = past.take(slice(*ahead.offsets[s : s + 2])), slice(*firsts[s : s + 2])
            history = (own.times, own.types, self._strengths(own.marks))
            given = (strengths, (lefts[pieces], levels[pieces]), history)
            times, types, drawn, is_kept = thin(s, given, (start, ahead.end, room))
            self.limit(0 if is_kept else np.inf)
            room -= len(own.times) + len(times)
            ids, parents = np.full_like(types, s), np.full_like(types, -1)
            born.append(_Born(times, types, ids, parents, marks[drawn]))
        return born

    def _strengths(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        impact = self.model.impact
        return (
            np.ones(len(marks))
            if impact is None
            else as_numpy(impact.of_table(torch.from_numpy(marks[:, : len(impact.names)])))
        )

    def _marks(self, count: int, places: Any) -> NDArray[np.float64]:
        impact = self.model.impact
        drawn = np.empty((count, 0)) if impact is None else impact.draw(self.rng, count)
        drawn = drawn[:, None] if drawn.ndim == 1 else drawn
        return drawn if places is None else np.hstack([drawn, places])


def _joined(parts: list[_Born]) -> _Born:
    return _Born(*map(np.concatenate, zip(*parts, strict=True)))


def _assemble(born: _Born, history: Events, end: float, names: list[str]) -> tuple[Events, Tensor]:
    order = np.argsort(born.times)
    if history.num_sequences > 1:
        order = order[np.argsort(born.sequences[order], kind="stable")]
    place = np.full(len(order) + 1, -1)  # the last entry maps "no parent" to itself
    place[order] = np.arange(len(order))
    lengths = np.bincount(born.sequences, minlength=history.num_sequences)
    events = continuing(
        history,
        end,
        times=torch.from_numpy(born.times[order]),
        types=torch.from_numpy(born.types[order]),
        marks={name: torch.from_numpy(born.marks[order, n]) for n, name in enumerate(names)},
        offsets=torch.from_numpy(np.append(0, lengths.cumsum())),
    )
    return events, torch.from_numpy(place[born.parents[order]])
