"""NPOLE's state, and its functional gradient steps."""

import math
from typing import Any

import numpy as np
import torch

from torchhawkes.checks import as_numpy, finite_array, require_memory
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, marks, space
from torchhawkes.ops.cpu import stream as loops
from torchhawkes.trainers.online import reproducing
from torchhawkes.trainers.online.reproducing import Array
from torchhawkes.trainers.online.settings import Settings

LEAST_BATCH, BATCH_SHARE = 16, 0.02  # in events, and of those remembered
FLOOR, SIGNED_FLOOR = 1e-3, 0.05  # of an intensity, as a share of its type's rate
AVERAGING = 3  # the average weighs the n-th event's iterate by about n to the power of one less
PROJECTION_TOLERANCE = 1e-2
LAYER_BANDWIDTH = 0.15
STREAM = ("times", "types", "layers", "spots", "backgrounds", "counted")
SUMS = ("for_baseline", "for_table", "exposures", "totals")
WAITING, REMEMBERED, SEEN, DISTINCT, DURATION, CROWD, LOSS, TICKS = range(8)  # the tallies


class Learner:
    """All that it has learned is in `state`: arrays whose sizes do not grow with the stream.

    The functions are ``shapes * factors``, ``[D, D, M, B]``. The factors are one unless the surface
    is separable, in which case they alone vary by layer.
    """

    def __init__(self, model: Hawkes, settings: Settings) -> None:
        kernel: Any = model.kernel
        self.model, self.kernel, self.settings, surface = model, kernel, settings, model.surface
        count, self.lags, layers = (
            model.num_types,
            as_numpy(kernel.edges),
            getattr(surface, "points", 1),
        )
        what = f"The functions of {count} types"
        require_memory(what, 200 * count**2 * len(self.lags) * layers, "Use fewer points, or MM.")
        self.is_separable = surface is not None and surface.separable
        self.areas, self.rings, self.region = np.ones(layers), np.empty(0), 1.0
        if isinstance(surface, space.RKHS):
            self.areas, self.rings = surface.areas().numpy(), surface.nodes().numpy()
            self.region = surface.area()
        self.masses = as_numpy(kernel.masses())[:, None] * self.areas  # [M, B], of each hat
        step = settings.step or (self.lags[-1] / (len(self.lags) - 1) if model.link else 0.0)
        self.rule = (float(step), 0.5 if settings.midpoint else 1.0, model.link is not None)
        mask = model.adjacency.mask
        self.allowed = 1.0 if mask is None else as_numpy(mask)[..., None].astype(float)
        self.state: dict[str, Array] = {}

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
            if isinstance(self.model.impact, marks.RKHS):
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
        if isinstance(model.impact, marks.RKHS):
            shares = (state["law"] + 1e-9) / (state["law"] + 1e-9).sum()
            model.impact.law = torch.stack([model.impact.nodes(), torch.from_numpy(shares)])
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
        surface, count = self.model.surface, end - begin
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
        if isinstance(surface, space.RKHS):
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
        loops.gather(
            begin, end, until, bool(settles), stream, model, self.rule, sums, state["cursor"]
        )

    def _rates(self) -> Array:
        """Each type's rate so far, with half an event and a little time for a start."""
        return (self.state["counts"] + 0.5) / (self.state["tallies"][DURATION] or self.lags[-1])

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

    def _step(self, exposures: Array, elapsed: float, count: float) -> None:
        """Each step is the gradient over a guess at the curvature, (f + λ) / exposure so far.

        The λ in that is the type's rate, lowered while a batch is large enough to overshoot.
        """
        state, tallies, settings, rates = (
            self.state,
            self.state["tallies"],
            self.settings,
            self._rates(),
        )
        pace, remembered = settings.learning_rate, max(tallies[REMEMBERED], 1)
        gradient, past = state["for_table"] - exposures, state["past_exposures"]
        recent = pace * np.maximum(exposures, self.masses)
        crowds = tallies[CROWD] / remembered * self.masses / self.lags[-1] * len(self.lags)
        if len(self.rings):
            crowds = crowds * len(self.areas) / self.areas.sum()
        rest = (
            rates[:, None, None, None]
            / self.region
            / (1 + pace * (1 + crowds) * count / remembered)
        )

        rate, slope = state["baseline"], state["for_baseline"] - elapsed
        if settings.schedule:
            moved = rate + self._scheduled() * (slope - self._ridge(count, elapsed) * rate)
        else:
            moved = rate + pace * (rate + 0.1 * rates) * slope / (
                (tallies[DURATION] + pace * elapsed) or math.inf
            )
            moved = moved.clip(rate / 2, 2 * rate + 0.1 * rates)
        state["baseline"] = moved.clip(FLOOR * rates)

        shapes, factors, ridge = state["shapes"], state["factors"], self._ridge(count, elapsed)
        if not self.is_separable:
            state["shapes"] = (
                self._move(shapes, gradient, past + recent, rest, ridge) * self.allowed
            )
            return

        def summed(values: Array, axis: int) -> Array:
            return values.sum(axis, keepdims=True)

        slope, past_by_lag = (summed(x * factors, 3) for x in (gradient, past + recent))
        rest = summed(rest * (past + recent), 3) / summed(
            (past + recent) * factors.clip(min=0.1), 3
        )
        state["shapes"] = self._move(shapes, slope, past_by_lag, rest, ridge) * self.allowed
        children = summed(shapes * (past + recent), 2) + pace / factors.clip(min=1e-3)
        factors = self._move(factors, summed(gradient * shapes, 2), children, np.array(1e-3), 0.0)
        # Only the product matters, so the two would drift apart. The usual event's factor is one.
        seen = summed(past, 1).swapaxes(0, 1)[:, :, None] + 1e-300
        usual = (summed(factors * seen, 3) / summed(seen, 3)).clip(min=1e-3)
        state["shapes"], state["factors"] = state["shapes"] * usual, factors / usual

    def _ridge(self, count: float, elapsed: float) -> float:
        """The batch's share of the penalty on the squared norm."""
        if self.settings.regularization is not None:
            return self.settings.regularization * (count + elapsed / (self.rule[0] or math.inf))
        if self.settings.schedule:
            return 0.0
        # As a prior: a response with the mass of ten children is unlikely.
        return 0.01 * self.masses.mean() ** 2 * count / max(self.state["tallies"][REMEMBERED], 1)

    def _scheduled(self) -> float:
        assert self.settings.schedule is not None
        slope, start = self.settings.schedule
        return 1 / (slope * self.state["tallies"][TICKS] + start)

    def _move(
        self, values: Array, gradient: Array, exposures: Array, rest: Array, ridge: float
    ) -> Array:
        """One step of the functions ``values``, ``[D, D, M or 1, B or 1]``, kept positive."""
        way, sizes = self.settings.positivity, np.abs(values)
        by_lag, by_layer = self._smoothers(*values.shape[2:])
        steps = self.settings.learning_rate * (sizes + rest) / exposures
        least, limits, slopes = 1e-4 * rest, (sizes + rest) / 2, np.ones(1)
        if way == "square":
            values, limits = np.sqrt(np.maximum(values, least)), np.sqrt(sizes + rest) / 4
            slopes, steps = 2 * values, steps / (4 * sizes + 0.4 * rest)
        if way == "exp":
            slopes, limits = np.maximum(values, least), np.full(1, 0.5)
            values, steps = np.log(slopes), steps / (sizes + 0.1 * rest) ** 2
        if self.kernel.reproducing == "polynomial":  # one size for all lags keeps it a polynomial
            steps = steps.mean(2, keepdims=True)
        if self.settings.schedule:
            steps, limits = np.full(1, self._scheduled()), np.full(1, np.inf)
        scales = np.broadcast_to(np.sqrt(steps), values.shape)
        change = scales * _smoothed(scales * slopes * gradient, by_lag, by_layer)
        change /= np.maximum(1, (np.abs(change) / limits).max((2, 3), keepdims=True))
        shrinkage = ridge * steps.min(2, keepdims=True) if steps.ndim > 1 else ridge * steps
        moved = values * (1 - shrinkage.clip(max=0.5) * (way != "exp")) + change
        if way in ("square", "exp"):
            return np.square(moved) if way == "square" else np.exp(moved)
        if self.model.link:
            return moved
        flat = (moved / scales).reshape(-1, *values.shape[2:])
        if way == "sdp":
            for own in flat[..., 0]:
                own[:] = reproducing.nearest_positive_polynomial(own, self.kernel.degree)
        else:
            loops.project(flat, by_lag, by_layer, PROJECTION_TOLERANCE)
        return flat.reshape(values.shape) * scales

    def _smoothers(self, size: int, layers: int) -> tuple[Array, Array]:
        kernel, tallies = self.kernel, self.state["tallies"]
        events = min(tallies[REMEMBERED], tallies[DISTINCT] or math.inf) / self.model.num_types
        bandwidth = (
            0.25 * (events + 10) ** -0.2
            if kernel.bandwidth is None
            else kernel.bandwidth / self.lags[-1]
        )
        family = kernel.reproducing if size > 1 else "gaussian"
        by_lag = reproducing.gram(family, size, bandwidth, kernel.degree)
        by_layer = reproducing.gram("laplacian", layers, LAYER_BANDWIDTH)
        if self.settings.schedule:
            return by_lag, by_layer
        return reproducing.smoother(family, by_lag), reproducing.smoother("laplacian", by_layer)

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


def _smoothed(values: Array, by_lag: Array, by_layer: Array) -> Array:
    """The reproducing kernel applied to spikes. Small products keep BLAS on one thread."""
    return (by_lag @ values) * by_layer if len(by_layer) == 1 else by_lag @ values @ by_layer
