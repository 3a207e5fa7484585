"""Clicks that excite each other, and convert after a delay (Tran, 2015, chapter 5).

The format: safetensors, with the clicks' model under `clicks.`, and the weights that are not zero
by slot. The features' hash is part of the format.
"""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.checks import as_numpy, finite_array, finite_number, positive_number, require
from torchhawkes.core.state import Stateful
from torchhawkes.core.typing import ArrayLike, Values
from torchhawkes.data import Clicks, Events
from torchhawkes.data.clicks import BITS, checked_bits
from torchhawkes.models import storage
from torchhawkes.models.base import Futures, Model, Residuals
from torchhawkes.models.conversions import delays
from torchhawkes.models.conversions.volumes import volumes
from torchhawkes.models.hawkes import Hawkes
from torchhawkes.runtime import files

FORMAT_VERSION = 1
CLICKS_AT_ONCE = 1 << 17

Features = Mapping[str, Any] | Callable[[Any, np.random.Generator], Mapping[str, Any]]


class Conversions(Stateful, Model):
    r"""A model of clicks, each of which may convert after a delay that depends on its features.

    A click with the features x converts with the probability p(x), after an exponential delay with
    the rate r(x). So conversions have this intensity:

    .. math:: \lambda(\tau) = \mu + \alpha \sum_{t_n \le \tau} p(x_n) r(x_n) e^{-r(x_n)(\tau - t_n)}

    The log-odds of p and the logarithm of r are linear in the features. Tensors with a last size of
    two hold those two, in this order.

    Args:
        clicks: A `Hawkes` model of one type. By default it has one learned exponential.
        probability, delay: p, and the mean delay 1 / r, where all weights are zero. A fit sets both
            from the data.
        scale: The factor α. None learns it, though the data can hardly tell it from the level of p.
        bits: The categories are hashed into ``2 ** bits`` slots, as in `Clicks`.

    Attributes:
        weights: ``[2 ** bits, 2]``, by slot. `effects` and `set_effects` go by name.
        slopes, intercept: ``[numeric, 2]`` and ``[2]``.
        background: μ, the rate of conversions that follow no click.
        linked: The share of the others whose click is known.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 5.

    Example:
        >>> truth = th.Conversions(th.Hawkes(1, None, 5.0, 0.0), probability=0.3, bits=4)
        >>> clicks = truth.simulate(end=1000)
        >>> model = th.fit(th.Conversions(bits=4), clicks).model
        >>> round(model.probability(clicks).mean().item(), 1)
        0.3
    """

    family = "conversion"
    variable = ("slopes",)
    num_types, outcome = 2, "clicks and conversions"
    most_draws = 100  # since each costs a pass over the clicks
    bits: int
    scale: Tensor
    background: Tensor
    linked: Tensor

    def __init__(
        self,
        clicks: Hawkes | None = None,
        probability: float = 0.1,
        delay: float = 1.0,
        scale: float | None = 1.0,
        bits: int = BITS,
    ) -> None:
        super().__init__()
        own = self.clicks = Hawkes(1) if clicks is None else clicks
        self.fix(bits=checked_bits(bits))
        if not isinstance(own, Hawkes) or own.num_types > 1 or own.mark_names or not own.is_linear:
            raise ValueError("clicks must be a th.Hawkes of one type, with no marks and no link.")
        if not 0 < (chance := finite_number("probability", probability)) < 1:
            raise ValueError(f"probability={probability} must lie between 0 and 1.")
        start = [math.log(chance / (1 - chance)), -math.log(positive_number("delay", delay))]
        self.intercept = nn.Parameter(torch.tensor(start, dtype=torch.float64))
        self.weights = nn.Parameter(self.intercept.new_zeros(2**self.bits, 2))
        self.slopes = nn.Parameter(self.intercept.new_zeros(0, 2))
        self.learns_scale = scale is None
        factor = 1.0 if scale is None else positive_number("scale", scale)
        for name, value in (("scale", factor), ("background", 0.0), ("linked", 1.0)):
            self.register_buffer(name, self.intercept.new_tensor(value))
        self.feature_names: list[str] = []
        self.numeric_names: list[str] = []

    def forward(self, clicks: Clicks, **values: ArrayLike) -> Tensor:  # type: ignore[override]
        """Compute the `log_likelihood` of ``clicks``."""
        return self.log_likelihood(clicks, **values)

    def log_likelihood(self, clicks: Clicks, **values: Any) -> Tensor:  # type: ignore[override]
        """Compute the log-likelihood of the clicks' times and the conversions together, in nats.

        Args:
            clicks: The log.
            **values: Tensors for the model of the clicks' times, as in `Hawkes.given`.
        """
        conversions = self.conversion_log_likelihood(clicks)
        if clicks.num_scored < len(clicks):  # then it is conditional on what came before the start
            conversions = conversions - self.conversion_log_likelihood(clicks.until(clicks.start))
        return self.clicks(clicks.events.to(self.clicks.device), **values) + conversions

    def conversion_log_likelihood(self, clicks: Clicks) -> Tensor:
        """Compute the log-likelihood of the conversions, given the clicks.

        Conversions that are still to come are censored at the window's end.
        """
        scores, count = self.scores(clicks), clicks.converted.sum()
        claims = delays.Claims(*(own.to(scores) for own in delays.Claims.known(clicks)))
        total = delays.thinned(scores, claims, self.scale) + torch.xlogy(int(count), self.linked)
        triggered = delays.arrivals(scores, clicks, torch.from_numpy(clicks.unmatched))
        rates = self.background + (1 - self.linked) * self.scale * triggered
        return total + rates.log().sum() - self.background * clicks.events.duration

    def scores(self, clicks: Clicks) -> Tensor:
        """Compute ``[N, 2]``, the log-odds of p and the logarithm of r for each click."""
        self.check(clicks)
        order = [clicks.numeric_names.index(name) for name in self.numeric_names]
        slots, values = torch.from_numpy(clicks.slots), torch.from_numpy(clicks.values[:, order])
        hashed = [self.weights[own].sum(1) for own in slots.split(CLICKS_AT_ONCE)]
        return self.intercept + torch.cat(hashed) + values.to(self.slopes) @ self.slopes

    def probability(self, clicks: Clicks, within: float | None = None) -> Tensor:
        """``[N]``, each click's chance to convert at all, or ``within`` so long of the click."""
        scores = self.scores(clicks)
        wait = None if within is None else positive_number("within", within)
        chances = scores[:, 0].sigmoid() if wait is None else delays.expected(scores, wait)
        return (self.scale * chances).clamp(max=1)

    def mean_delay(self, clicks: Clicks) -> Tensor:
        """Compute ``[N]``, each click's mean delay 1 / r, if it converts."""
        return (-self.scores(clicks)[:, 1]).exp()

    def pending(self, clicks: Clicks, within: float | None = None) -> Tensor:
        """``[N]``, each click's chance to convert after the log's end, or ``within`` so long of it.

        It is zero for those that have converted, and allows for how long the others have waited.
        """
        scores = self.scores(clicks)
        chances, rates = (self.scale * scores[:, 0].sigmoid()).clamp(max=1), scores[:, 1].exp()
        left = (-rates * torch.from_numpy(clicks.end - clicks.times).to(rates)).exp()
        unseen = 1 - self.linked * chances * (1 - left)  # the chance that it shows no conversion
        soon = 1 if within is None else -(-rates * positive_number("within", within)).expm1()
        is_open = torch.from_numpy(~clicks.converted).to(rates.device)
        return is_open * soon * chances * left / unseen.clamp(min=1e-30)

    @torch.no_grad()
    def effects(self, name: str, values: ArrayLike | None = None) -> Tensor:
        """``[len(values), 2]``, what those categories add to the scores, or ``[2]`` for a slope.

        Only the differences between one feature's categories have a meaning.
        """
        if name not in (self.numeric_names if values is None else self.feature_names):
            raise ValueError(
                f"name={name!r} is not known. The features, which need values, are "
                f"{self.feature_names}, and the numeric ones {self.numeric_names}."
            )
        if values is None:
            return self.slopes[self.numeric_names.index(name)].clone()
        return self.weights[self._slots(name, values)]

    @torch.no_grad()
    def set_effects(self, name: str, values: Values | None, effects: ArrayLike) -> None:
        """The inverse of `effects`, to build a truth. ``values`` is None for a numeric feature."""
        array, size = finite_array("effects", effects), (2,) if values is None else (len(values), 2)
        if array.shape != size:
            raise ValueError(f"effects has shape {list(array.shape)}. Give {list(size)}.")
        given = torch.from_numpy(array).to(self.weights)
        if values is None:
            self.set_numeric(list(dict.fromkeys([*self.numeric_names, name])))
            self.slopes[self.numeric_names.index(name)] = given
        else:
            self.feature_names = list(dict.fromkeys([*self.feature_names, name]))
            self.weights[self._slots(name, values)] = given

    def set_numeric(self, names: list[str]) -> None:
        """Give the model a slope for each of these numeric features. New slopes are zero."""
        slopes = dict(zip(self.numeric_names, self.slopes.tolist(), strict=True))
        rows = self.slopes.new_tensor([slopes.get(name, [0, 0]) for name in names])
        self.slopes, self.numeric_names = nn.Parameter(rows.view(-1, 2)), list(names)

    def check(self, clicks: Clicks) -> None:
        """Raise unless ``clicks`` has this model's features, slots and unit of time."""
        if not isinstance(clicks, Clicks):
            raise ValueError(
                f"clicks is a {type(clicks).__name__}. Use th.Clicks or th.read_clicks."
            )
        if clicks.bits != self.bits:
            raise ValueError(f"The clicks have bits={clicks.bits}. Give them bits={self.bits}.")
        own, given = (
            [sorted(map(str.casefold, x.feature_names)), sorted(x.numeric_names)]
            for x in (self, clicks)
        )
        if own != given and any(own):
            raise ValueError(
                f"The clicks have the features {given[0]} and the numeric ones {given[1]}. Give "
                f"them the model's: {own[0]} and {own[1]}."
            )
        self.clicks.check(clicks.events.to(self.clicks.device))

    @torch.no_grad()
    def simulate(
        self, end: float, seed: int = 0, features: Features | None = None, wait: float = 0.0
    ) -> Clicks:
        """Draw clicks on ``[0, end]``, of which each converts once at most.

        Args:
            end: When the clicks stop.
            seed: The seed of the random numbers. The same seed gives the same result.
            features: For each of the model's, the values to draw from evenly. Or else a function of
                the clicks' times and a NumPy generator that returns the columns.
            wait: Conversions are observed for this long after the clicks stop. ``until(end)`` then
                gives the censored log of the same clicks.

        Returns:
            The `Clicks`, with their conversions.
        """
        if (wait := finite_number("wait", wait)) < 0:
            raise ValueError(f"wait={wait} cannot be negative.")
        events = self.clicks.simulate(end, seed)
        rng, times, last = np.random.default_rng([seed, 1]), as_numpy(events.times), end + wait
        drawn = (
            dict(features(times, rng))
            if callable(features)
            else {
                name: rng.choice(np.asarray(values), len(times))
                for name, values in (features or {}).items()
            }
        )
        numeric = {name: drawn.pop(name) for name in self.numeric_names if name in drawn}
        clicks = Clicks(times, None, drawn, numeric, start=0, end=last, bits=self.bits)
        delayed = times + rng.exponential(as_numpy(self.mean_delay(clicks)))
        has_come = (rng.random(len(times)) < as_numpy(self.probability(clicks))) & (delayed <= last)
        is_known = has_come & (rng.random(len(times)) < self.linked.item())
        strays = rng.uniform(0, last, rng.poisson(self.background.item() * last))
        return clicks.replace(
            events=clicks.events.replace(unit=events.unit, origin=events.origin),
            conversions=np.where(is_known, delayed, np.nan),
            unmatched=np.sort(np.concatenate([strays, delayed[has_come & ~is_known]])),
        )

    def rescaled(self, data: Clicks) -> Residuals:
        """A conversion's residual is its delay's, given that it came within the window.

        Among the events, it stands at the time of its click.
        """
        events, gaps, integrals = self.clicks.rescaled(data.events.to(self.clicks.device))
        chosen = np.flatnonzero(data.converted & (data.times >= data.start))
        lags = torch.from_numpy(
            np.stack([data.conversions, 0 * data.times + data.end]) - data.times
        )
        within, whole = -(-lags / self.mean_delay(data).cpu())[:, chosen].expm1()
        delayed = -(-(within / whole).nan_to_num().clamp(max=1 - 1e-15)).log1p().to(integrals)
        times = [as_numpy(events.times), data.times[chosen]]
        both = Events.from_lists(times, events.start, events.end).to(events.device)
        both = both.replace(type_names=data.type_names, unit=data.unit, origin=data.origin)
        return Residuals(both, [*gaps, delayed], torch.cat([integrals, delayed.sum()[None]]))

    def histories(self, data: Clicks, sequence: int | None, seed: int) -> list[Clicks]:
        self.check(data)
        return [data]

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        return Futures(torch.from_numpy(volumes(self, pasts[0], horizon, samples, rng)))

    @property
    def device(self) -> torch.device:
        return self.clicks.device

    def explosion(self) -> str | None:
        return self.clicks.explosion()

    def is_countable(self) -> bool:
        return False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, which `load` reads. Weights at zero take no room."""
        inner, tensors = storage.describe(self.clicks)
        tensors = {f"clicks.{name}": values for name, values in tensors.items()}
        slots = self.weights.any(1).nonzero()[:, 0]
        tensors |= {"slots": slots, "weights": self.weights[slots]}
        tensors |= {name: getattr(self, name) for name in _TENSORS}
        description = {"version": FORMAT_VERSION, "model": "conversion", "clicks": inner}
        storage.write(path, description | {name: getattr(self, name) for name in _PLAIN}, tensors)

    def _slots(self, name: str, values: Any) -> Tensor:
        from torchhawkes.data import hashing

        return torch.tensor(hashing.slots(name, values, self.bits))


_TENSORS = ("intercept", "slopes", "scale", "background", "linked")
_PLAIN = ("bits", "learns_scale", "feature_names", "numeric_names")


@torch.no_grad()
def rebuild(
    description: dict[str, Any], tensors: dict[str, Tensor], modules: list[nn.Module]
) -> Conversions:
    files.require_version(description["version"], FORMAT_VERSION)
    clicks = storage.rebuild(
        Hawkes, description["clicks"], storage.under("clicks", tensors), modules
    )
    model = Conversions(clicks, scale=tensors["scale"].item(), bits=description["bits"])
    model.learns_scale = description["learns_scale"]
    model.feature_names = description["feature_names"]
    model.set_numeric(description["numeric_names"])
    slots = tensors["slots"].numpy()
    require("slots", slots, (slots >= 0) & (slots < len(model.weights)), "The file is damaged.")
    for name in ("weights", *_TENSORS):
        own, values = getattr(model, name), finite_array(name, tensors[name])
        if values.shape != ((len(slots), 2) if name == "weights" else own.shape):
            raise ValueError(f"its {name} have the wrong shape, so it is damaged.")
        own[slots if name == "weights" else ...] = torch.from_numpy(values)
    return model.to(tensors["intercept"].dtype)
