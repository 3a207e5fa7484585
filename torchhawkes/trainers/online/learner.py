"""NPOLE's state, as events pass through it."""

import math
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy, finite_array
from torchhawkes.data import Events
from torchhawkes.optim.reproducing import Array
from torchhawkes.trainers.online import compiled as loops
from torchhawkes.trainers.online import on_device
from torchhawkes.trainers.online.updates import (
    CROWD,
    DURATION,
    FLOOR,
    LOSS,
    REMEMBERED,
    SEEN,
    SIGNED_FLOOR,
    TICKS,
    WAITING,
    Steps,
)

LEAST_BATCH, BATCH_SHARE = 16, 0.02  # in events, and of those remembered
AVERAGING = 3  # the average weighs the n-th event's iterate by about n to the power of one less
STREAM = ("times", "types", "layers", "spots", "backgrounds", "counted")
SUMS = ("for_baseline", "for_table", "exposures", "totals")


class Learner(Steps):
    """All that it has learned is in `state`: arrays whose sizes do not grow with the stream."""

    def begin(self, has_baseline: bool, has_weights: bool) -> None:
        """Start from the model's values. Those that it lacks wait for the first events."""
        model, (size, layers), count = self.model, self.masses.shape, self.model.num_types
        table = as_numpy(model.adjacency.values)[..., None] / self.masses
        table = table * (1 if model.surface is None else as_numpy(model.surface.table))
        self.state = state = {
            "baseline": as_numpy(model.baseline.rate).copy(),
            "is_blank": np.array([not has_baseline, not has_weights], float),
            "for_baseline": np.zeros(count),
            "for_table": np.zeros((count, count, size, layers)),
            "exposures": np.zeros((count, size, layers)),
            "past_exposures": np.zeros((count, size, layers)),
            "counts": np.zeros(count),
            "new_counts": np.zeros(count),
            "law": np.zeros(layers),
            "totals": np.zeros(3),
            "tallies": np.zeros(8),
            "cursor": np.zeros(3),
        }
        if not has_baseline:
            state["baseline"][:] = 1 / (count * self.lags[-1])
        self._set_table(table if has_weights else self._even_table(np.ones(count)))
        self._restart_average()

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. The compiled loop trusts its shapes, so they are checked."""
        self.begin(True, True)
        size, layers = len(state["times"]), self.masses.shape[1]
        wanted = {name: values.shape for name, values in self.state.items()}
        wanted |= {**dict.fromkeys(STREAM, (size,)), "layers": (size, layers), "spots": (size, 2)}
        is_whole = wanted == {name: values.shape for name, values in state.items()}
        types, times = state["types"], np.append(state["times"], state["cursor"][loops.CLOCK])
        is_sound = ((types >= 0) & (types < self.model.num_types)).all() and (
            np.diff(times) >= 0
        ).all()
        if not (
            is_whole
            and is_sound
            and 0 <= state["cursor"][loops.FIRST] <= size
            and (state["counted"] >= 0).all()
        ):
            raise ValueError("its stream does not suit its model, so the file is damaged.")
        self.state = {name: finite_array(name, values) for name, values in state.items()}
        self.state["types"] = types.astype(np.int64)

    def open(self, events: Events, sequence: int = 0) -> None:
        """Begin a sequence, with its history."""
        start = events.starts[sequence].item()
        self.state.update(
            self._columns(events, int(events.offsets[sequence]), int(events.first_scored[sequence]))
        )
        self.state["counted"] = start - self.state["times"]
        self.state["cursor"][:] = (
            np.count_nonzero(self.state["counted"] > self.lags[-1]),
            start,
            start,
        )

    def feed(self, events: Events, begin: int, end: int) -> None:
        """Learn from ``events[begin:end]``, which continue the open sequence."""
        state, tallies, new = self.state, self.state["tallies"], self._columns(events, begin, end)
        place = len(state["times"])
        state.update({name: np.concatenate([state[name], new[name]]) for name in STREAM})
        while place < len(state["times"]):
            wanted = self.settings.batch or max(LEAST_BATCH, int(BATCH_SHARE * tallies[REMEMBERED]))
            stop = min(len(state["times"]), place + wanted - int(tallies[WAITING]))
            tallies[WAITING] += stop - place
            self._gather(place, stop, -math.inf, settles=tallies[WAITING] >= wanted)
            state["new_counts"] += np.bincount(
                state["types"][place:stop], minlength=len(state["counts"])
            )
            if self.model.impact is not None:
                state["law"] = np.vstack([state["law"], state["layers"][place:stop]]).cumsum(0)[-1]
            if tallies[WAITING] >= wanted:
                self._update()
            place = stop
        first, state["cursor"][loops.FIRST] = int(state["cursor"][loops.FIRST]), 0
        state.update({name: state[name][first:].copy() for name in STREAM})

    def close(self, end: float) -> None:
        """End the open sequence."""
        self._gather(len(self.state["times"]), len(self.state["times"]), end, settles=True)

    def publish(self, end: float) -> None:
        """Give the model the averaged functions, as they would be if the stream ended here."""
        kept = self.state
        self.state = state = {name: values.copy() for name, values in kept.items()}
        try:
            self.close(end)
            self._update()
        finally:
            self.state = kept
        model, table = self.model, state["mean_shapes"] * state["mean_factors"] * self.masses
        shares = np.ones(table.shape[-1])
        if model.impact is not None:
            shares = (state["law"] + 1e-9) / (state["law"] + 1e-9).sum()
            model.impact.law = torch.stack([self.surface.nodes(), torch.from_numpy(shares)])
        weights = table @ shares
        if model.surface is not None:
            even = np.full_like(table, 1 / shares.sum())
            table = np.divide(table, weights[..., None], out=even, where=weights[..., None] > 0)
            model.surface.table = torch.from_numpy(table).to(model.surface.table)
        for part, values in (
            (model.baseline.quantity, state["mean_baseline"]),
            (model.adjacency.quantity, weights),
        ):
            part.assign(torch.from_numpy(values))
            part.is_set.fill_(True)

    def _columns(self, events: Events, begin: int, end: int) -> dict[str, Any]:
        surface, count = self.surface, end - begin
        columns = {
            "times": events.times[begin:end].numpy().copy(),
            "types": events.types[begin:end].numpy().copy(),
            "layers": np.ones((count, 1)),
            "spots": np.zeros((count, 2)),
            "backgrounds": np.ones(count),
            "counted": np.zeros(count),
        }
        if surface is not None:
            columns["layers"] = surface.layers(events)[begin:end].numpy().copy()
        if self.model.space is not None:
            places = surface.coordinates(events)[begin:end]
            columns["spots"] = surface.project(places).numpy()
            columns["backgrounds"] = surface.background_at(places).numpy()
        return columns

    def _gather(self, begin: int, end: int, until: float, settles: bool) -> None:
        state = self.state
        floors = (SIGNED_FLOOR if self.model.link else FLOOR) * self._rates()
        model = (
            state["baseline"],
            state["shapes"] * state["factors"],
            floors,
            self.lags,
            self.rings,
        )
        stream, sums = (tuple(state[name] for name in names) for names in (STREAM, SUMS))
        device, cursor = self.model.device, state["cursor"]
        is_exact = not (self.rule[0] or len(self.rings))
        if device.type != "cpu" and is_exact and end - begin >= on_device.LEAST_BATCH:
            on_device.gather(device, begin, end, stream, model, sums, cursor)
        else:
            loops.gather(begin, end, until, bool(settles), stream, model, self.rule, sums, cursor)

    def _update(self) -> None:
        state, tallies = self.state, self.state["tallies"]
        elapsed, logs, neighbours = state["totals"]
        exposures, count = state["exposures"] * self.areas, tallies[WAITING]
        if not (count or elapsed):
            return
        integral = (state["shapes"] * state["factors"] * exposures).sum() + state[
            "baseline"
        ].sum() * elapsed
        kept = 0.5 ** (elapsed / (self.settings.half_life or math.inf))
        tallies[[REMEMBERED, DURATION, CROWD]] *= kept
        tallies[[REMEMBERED, SEEN, DURATION, CROWD, LOSS]] += (
            count,
            count,
            elapsed,
            neighbours,
            integral - logs,
        )
        tallies[TICKS] += count + elapsed / (self.rule[0] or math.inf)
        state["counts"] = kept * state["counts"] + state["new_counts"]
        state["past_exposures"] = kept * state["past_exposures"] + exposures
        if state["is_blank"].any():
            if state["is_blank"][0]:
                state["baseline"] = self._rates() / 2
            if state["is_blank"][1]:
                self._set_table(self._even_table(self._rates()))
            state["is_blank"][:] = 0
            self._restart_average()
        else:
            self._step(exposures, elapsed, count)
        share = max(1 - kept, count / max(tallies[REMEMBERED], 1))
        for name in ("baseline", "shapes", "factors"):
            state[f"mean_{name}"] += min(1, AVERAGING * share) * (
                state[name] - state[f"mean_{name}"]
            )
        for name in (*SUMS, "new_counts"):
            state[name].fill(0)
        tallies[WAITING] = 0

    def _even_table(self, rates: Array) -> Array:
        """Half an event's worth of children, evenly over the grid's panels."""
        size, layers = self.masses.shape
        widths = (
            np.gradient(self.lags)[:, None]
            if self.kernel.reproducing != "polynomial"
            else self.lags[-1] / size
        )
        each = 0.5 / size / widths / (self.areas * (layers if len(self.rings) else 1))
        return (
            (rates / rates.sum())[:, None, None, None]
            * np.ones((len(rates), size, 1))
            * each
            * self.allowed
        )

    def _set_table(self, table: Array) -> None:
        factors = np.ones((1, 1, 1, 1))
        if self.is_separable:
            totals = table.sum(2, keepdims=True) + 1e-300
            factors, table = totals / totals.mean(3, keepdims=True), table.mean(3, keepdims=True)
        self.state["shapes"], self.state["factors"] = np.ascontiguousarray(table), factors

    def _restart_average(self) -> None:
        self.state.update(
            {f"mean_{n}": self.state[n].copy() for n in ("baseline", "shapes", "factors")}
        )
