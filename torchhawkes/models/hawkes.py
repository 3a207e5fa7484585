"""The Hawkes model."""

import functools
import math
import os
import warnings
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import finite_array, one_of, unless_refused, within_device_memory
from torchhawkes.core.gradients import require_no_gradient
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Bins, Counts, Data, Events, Observations, Store
from torchhawkes.data.columns import default_names
from torchhawkes.kernels.sums import summands
from torchhawkes.models import intensities, layer, renewal, starts, storage, store_sums
from torchhawkes.models.base import Futures, Lineage, too_many_events
from torchhawkes.models.composition import Composition
from torchhawkes.models.counting import Poisson
from torchhawkes.models.imputation import sampler
from torchhawkes.models.responses import picking
from torchhawkes.models.responses.window import Response
from torchhawkes.models.simulation import bins as by_bins
from torchhawkes.models.simulation import generations
from torchhawkes.models.validation import require_suited
from torchhawkes.ops.precision import without_autocast

IMPUTATIONS = 10  # of the past, in a forecast


class Hawkes(Composition):
    r"""A Hawkes process: events of D types, each of which raises the rate of later events.

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_{t_n < t} \kappa_n \sum_k A[i, j_n, k] g_k(t - t_n)

    Here :math:`\lambda_i` is the intensity, or expected rate, of type i, and event n has the time
    :math:`t_n` and the type :math:`j_n`. Each symbol is a part that you can choose. The model is a
    torch module, and calling it on events gives their log-likelihood.

    `fit` starts from the values given, and sets those left out from the data. Until then, or until
    `initialize`, placeholders stand in for them.

    Args:
        num_types: The number of types, D.
        kernel: The densities :math:`g_k` of the lag from an event to its child, as one of
            `kernels`. By default it is one learned exponential. A module of your own with a
            ``window`` attribute is wrapped in `kernels.Custom`.
        baseline: The rate :math:`\mu` of events that nothing triggered: a number, ``[D]``, one of
            `baselines`, or a module of your own that takes no argument and returns ``[D]``.
        adjacency: The expected numbers :math:`A` of direct children, by target, source and
            component: a number, ``[D, D]``, ``[D, D, K]``, one of `adjacency`, or a module of your
            own that takes no argument and returns one of those shapes.
        impact: The factor :math:`\kappa` by which an event's mark scales its effect, as one of
            `marks`. By default every event counts the same.
        link: It allows negative weights. ``"relu"`` cuts the intensity off at zero. With ``"exp"``
            and ``"softplus"``, the triggered sum scales the baseline by that function instead.
        space: One of `space`, to model where events happen too.
        counting: One of `counting`, the law of a bin's count. With it, `Counts` are scored by their
            bins. A fit by `losses.BinnedNLL` gives Poisson's to a model that has none.
        recovery: One of `recovery`, a factor of the time since a type's own last event.
        detection: A `marks.Detection`, for a catalogue that misses events after large ones.

    Attributes:
        type_names, unit, origin: The names of the types, and the unit and origin of time, of the
            events that it was fitted to.
        longest_lag: The longest lag that those events could show, or None before a fit.

    References:
        Hawkes (1971), *Spectra of some self-exciting and mutually exciting point processes*.

    Example:
        >>> model = th.Hawkes(1, th.kernels.Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> round(model.log_likelihood(th.Events([0, 1, 1, 2.5], end=4)).item(), 6)
        -6.073172
    """

    most_draws = 250

    @without_autocast
    def log_likelihood(
        self, events: Data | Counts | Bins, reduction: str = "sum", **values: ArrayLike
    ) -> Tensor:
        r"""Compute the exact log-likelihood of the scored events, summed over the sequences.

        .. math:: \sum_n \log \lambda_{j_n}(t_n) - \sum_i \int \lambda_i(t) \, dt

        With `space`, λ is per unit of area. For `Counts`, it is the sum of each count's
        log-probability, given the earlier bins.

        Args:
            events: `Events` or a `Store`, or `Counts` for a model with a ``counting`` part.
            reduction: ``"none"`` gives ``[S]``, each sequence's own.
            **values: Tensors in place of some parameters, as in `given`. With one more dimension
                in front, each sequence has its own row.

        Returns:
            A differentiable tensor in nats, with no constant left out.

        Example:
            >>> poisson = th.Hawkes(1, baseline=1.0, adjacency=0.0)
            >>> round(poisson.log_likelihood(th.Events([0.5, 2.0], end=3)).item(), 9)
            -3.0
        """
        is_apart = one_of("sum", "none")("reduction", reduction) == "none"
        self.check_data(events)
        if values:
            shared, own = layer.sorted_out(self, values, events.num_sequences)
            if not own:
                return layer.holding(self, shared).log_likelihood(events, reduction)
            each = layer.log_likelihoods(self, self.scored(events), shared, own)
            return each if is_apart else each.sum()
        if isinstance(events, Counts | Bins):
            return renewal.log_likelihood(self, self.observed(events), is_apart)
        if is_apart:
            return intensities.log_likelihoods(self, self.scored(events))
        return store_sums.total(self, events, intensities.log_likelihood)

    def given(self, **values: ArrayLike) -> "Hawkes":
        """Return this model with tensors, such as a network's, in place of some parameters.

        Gradients reach those tensors, and the model's other parameters. Every loss takes the
        result. Call this again after each step.

        Args:
            **values: ``baseline``, ``adjacency``, or a parameter of another part by its name, such
                as ``decay``. Each has that parameter's shape, and may leave out last sizes of one.

        Example:
            >>> rate = torch.tensor([2.0], requires_grad=True)
            >>> th.Hawkes(1, adjacency=0.0).given(baseline=rate)(th.Events([1.0], end=3)).backward()
            >>> rate.grad.tolist()
            [-2.5]
        """
        self.assemble()
        return layer.holding(self, layer.sorted_out(self, values, 1)[0])

    @without_autocast
    def intensity(
        self,
        events: Events,
        at: ArrayLike,
        sequence: int | None = None,
        places: ArrayLike | None = None,
    ) -> Tensor:
        """Compute the intensity of each type just before some times, given the earlier events.

        Args:
            events: The events that have happened.
            at: The times.
            sequence: The index of the sequence, if ``events`` holds several.
            places: With `space`, ``[len(at), 2]``, for λ per area. Without them, λ is that of the
                whole region.

        Returns:
            ``[len(at), D]``, in events per unit of time.

        Example:
            >>> model = th.Hawkes(1, th.kernels.Exponential(1.0), baseline=0.5, adjacency=0.5)
            >>> model.intensity(th.Events([1.0], end=3), at=[1.0, 2.0]).round(decimals=3).tolist()
            [[0.5], [0.684]]
        """
        self.check(events)
        require_no_gradient("at", [at, places])
        events = events.one_sequence(sequence)
        times = torch.from_numpy(finite_array("at", at).reshape(-1)).to(events.device)
        if places is not None:
            places = torch.from_numpy(finite_array("places", places)).to(events.device)
            if self.space is None or places.shape != (len(times), 2):
                raise ValueError(f"places needs a model with space, and shape [{len(times)}, 2].")
        return intensities.at_times(self, events, times, places)

    @without_autocast
    def hidden_level(self, events: Events, at: ArrayLike, sequence: int | None = None) -> Tensor:
        """Compute the mean of the baseline's hidden factor at some times, given the earlier events.

        Args:
            events, at, sequence: As in `intensity`.

        Returns:
            ``[len(at), D]``. One is the long-run mean.

        Example:
            >>> users = th.Hawkes(1, baseline=th.baselines.BySequence(spread=1.0), adjacency=0.0)
            >>> busy = th.Events(np.linspace(0, 10, 50))
            >>> users.hidden_level(busy, [0.0, 10.0]).round().flatten().tolist()
            [1.0, 5.0]
        """
        if self.baseline.hidden is None:
            raise ValueError("The baseline has no hidden level. Use th.baselines.Latent(), say.")
        self.check(events)
        events = self.observed(events).one_sequence(sequence)
        times = torch.from_numpy(finite_array("at", at).reshape(-1)).to(events.device)
        return intensities.level_at(self, events, times)

    @without_autocast
    def compensator(self, events: Events) -> Tensor:
        """Integrate the intensity of each event's own type, from its window's start to the event.

        Args:
            events: The events.

        Returns:
            ``[N]``, with zero for history. Like the times, it is float64 whatever the parameters'
            type.

        Example:
            >>> steady = th.Hawkes(1, baseline=2.0, adjacency=0.0)
            >>> steady.compensator(th.Events([1.0, 1.5])).tolist()
            [2.0, 3.0]
        """
        self.check(events)
        return intensities.compensator(self, events)

    @without_autocast
    def expected_counts(self, events: Events) -> Tensor:
        """Integrate each type's intensity over each sequence's window, to set beside its counts.

        Args:
            events: The events.

        Returns:
            ``[S, D]``, in float64.

        Example:
            >>> steady = th.Hawkes(1, baseline=2.0, adjacency=0.0)
            >>> steady.expected_counts(th.Events([1], end=4)).tolist()
            [[8.0]]
        """
        self.check(events)
        return intensities.expected_counts(self, events)

    @without_autocast
    def bin_means(self, counts: Counts | Bins) -> Tensor:
        """Compute each bin's expected count, given the earlier bins.

        Args:
            counts: The observed counts.

        Returns:
            ``[S, bins, D]``, in float64.

        Example:
            >>> model = th.Hawkes(1, th.kernels.SerialInterval([1.0]), baseline=1.0, adjacency=0.5)
            >>> model.bin_means(th.Counts([0, 1, 2], [10, 7])).flatten().round().tolist()
            [1.0, 6.0]
        """
        return renewal.means(self, self.scored(counts.binned(self.device)))

    def response(self, events: Events) -> Response:
        """The triggered part of the intensity over the whole region, with dense weights."""
        return intensities.response(self, events, is_dense=True)

    def lineage(self, events: Events) -> Lineage:
        self.check(events)
        if self.link:
            raise ValueError("With a link, events have no parents. Use a model without one.")
        own = intensities.response(self, events)
        background, triggered = intensities.at_events(self, own)
        at_pairs = functools.partial(intensities.at_pairs, self, own)
        return Lineage(background, background + triggered, events.first_tied, at_pairs, own.window)

    def initialize(self, events: Data | Counts | Bins) -> "Hawkes":
        """Choose starting values from the data, for every value that was left out.

        It also sets the size of each parameter's unit step. Every trainer calls it, so you need it
        only in a training loop of your own.

        Args:
            events: The training data.

        Returns:
            The model itself.
        """
        self.check_data(events)
        if isinstance(events, Counts | Bins):
            (bins := self.observed(events)).require_some()
            if self.counting is None:
                self.counting = Poisson()
            starts.initialize_on_bins(self, bins)
            self.adopt(bins.outline)
            return self
        if self.space is not None and self.space.region is not None and isinstance(events, Events):
            self.space.require_some(events)
        self.baseline.observed(events).require_some()
        events.require_known_windows(self.baseline.has_roots)
        starts.initialize(self, events)
        self.adopt(events)
        return self

    def adopt(self, events: Data) -> None:
        """Take the type names, and the unit and origin of time, where ``events`` has any."""
        if events.type_names != default_names(self.num_types):
            self.type_names = list(events.type_names)
        self.unit, self.origin = events.unit or self.unit, events.origin or self.origin

    def check_data(self, data: Data | Counts | Bins) -> None:
        """As `check`, where a `Store` will do too, and with a ``counting`` part, `Counts`."""
        if isinstance(data, Store) and self.baseline.hidden is not None:
            raise ValueError("A hidden level needs events in memory. Use store.load().")
        if isinstance(data, Counts) and self.counting is not None:
            self.check(data.outline.to(self.device))
        else:
            self.check(data.outline if isinstance(data, Store | Bins) else data)  # type: ignore[arg-type]

    def scored(self, data: Any) -> Any:
        """`observed`, after a check that the data suit the model, and are in memory."""
        (self.check if isinstance(data, Store) else self.check_data)(data)
        return self.observed(data)

    def check(self, events: Events) -> None:
        """Raise unless ``events`` has this model's types, unit of time and device."""
        self.assemble()
        require_suited(self, events)
        origins = {events.origin, self.origin} - {None}
        if len(origins) > 1 and self.baseline.num_levels > 1:
            raise ValueError(
                f"The events count time from {events.origin}, but the model's baseline from "
                f"{self.origin}. Read them with start=model.origin, then cut with events.window."
            )
        if (dtype := self.dtype) not in (torch.float32, torch.float64):
            raise ValueError(
                f"The model's parameters are {dtype}, which is too coarse for sums over events. "
                "Use model.float() or model.double()."
            )
        if events.device != self.device:
            raise ValueError(
                f"The events are on {events.device}, but the model is on {self.device}. "
                "Use events.to(model.device)."
            )

    @overload
    def simulate(
        self, end: float, seed: int = 0, *, return_parents: Literal[False] = False, **options: Any
    ) -> Events: ...

    @overload
    def simulate(
        self, end: float, seed: int = 0, *, return_parents: Literal[True], **options: Any
    ) -> tuple[Events, Tensor]: ...

    def simulate(  # type: ignore[misc]
        self,
        end: float,
        seed: int = 0,
        *,
        history: Events | None = None,
        sequences: int = 1,
        max_events: int = 50_000_000,
        return_parents: bool = False,
    ) -> Events | tuple[Events, Tensor]:
        """Draw events exactly: as children of their parents, or else by thinning.

        Args:
            end: The events lie on ``[0, end]``, or from the history's end to ``end``.
            seed: The same seed gives the same events on the same kind of device.
            history: Events to continue from. They stay in the result as history, with the marks
                that the model uses. Without one, a model with no baseline starts each sequence from
                a root of the first type, at time zero.
            sequences: How many independent sequences to draw (for each one in ``history``).
            max_events: A simulation that would pass this many events raises an error.
            return_parents: Also return each event's parent, as an index in the result; -1 for
                background events and history.

        Returns:
            The `Events`, or with ``return_parents`` the events and their parents.

        Example:
            >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(end=10_000, seed=0)
            >>> round(len(events) / 10_000, 1)  # the baseline over one minus the branching ratio
            2.0
        """
        if history is None:
            history = Events([], end=0.0, type_names=self.type_names)
            typical = (
                {} if self.baseline.hidden is None else self.baseline.hidden.typical_covariates()
            )
            history = history.replace(unit=self.unit, origin=self.origin, covariates=typical)
        if return_parents and (self.link or self.gains()):
            raise ValueError(
                "With a link, recovery or detection, simulated events have no parents. Leave out "
                "return_parents."
            )
        self.check(history.to(self.device) if isinstance(history, Events) else history)
        with torch.no_grad(), within_device_memory():
            given = (end, seed, sequences, max_events, bool(return_parents))
            events, parents = generations.simulate(self, history, *given)
        events = events.to(self.device)
        return (events, parents.to(self.device)) if return_parents else events

    def simulate_counts(
        self,
        end: float,
        seed: int = 0,
        *,
        width: float = 1.0,
        history: Counts | None = None,
        sequences: int = 1,
    ) -> Counts:
        """Draw counts one bin after another, from the law that `losses.BinnedNLL` scores.

        Args:
            end: The bins lie on ``[0, end]``, or from the history's end to ``end``.
            seed: The seed of the random numbers. The same seed gives the same result.
            width: The width of the bins. With a history, they are as wide as its last.
            history: Counts to continue from. They stay in the result as history.
            sequences: How many independent sequences to draw (for each one in ``history``).

        Returns:
            The `Counts`.

        Example:
            >>> counts = th.Hawkes(1, baseline=1e6, adjacency=0.0).simulate_counts(100)
            >>> round(len(counts) / 1e8, 2)
            1.0
        """
        if not isinstance(history, Counts | None):
            raise ValueError(
                f"history is a {type(history).__name__}. Pass th.Counts(edges, counts)."
            )
        self.assemble()
        past = None if history is None else self.scored(history.bins.to(self.device))
        return by_bins.simulate(self, past, end, width, seed, sequences)

    def is_rounded(self, data: Observations) -> bool:
        """A cascade begins with its root, and each state follows from the one before it."""
        needs_order = self.baseline.has_roots or self.adjacency.varies_by == "state"
        return not needs_order and super().is_rounded(data)

    def can_impute(self) -> bool:
        """Whether the Gibbs sampler suits the model's parts. Otherwise times are drawn evenly."""
        is_plain = self.is_linear and not (self.space or self.surface or self.baseline.has_roots)
        is_dense = not (self.adjacency.offers("terms") or self.adjacency.varies_by)
        return is_plain and is_dense and self.kernel.basis != "hats"

    def imputes(self, data: Observations) -> bool:
        """Whether the times come from the Gibbs sampler, as for counts with no ``counting``."""
        if self.is_rounded(data):
            return self.can_impute()
        return isinstance(data, Counts) and self.counting is None

    def completed(self, data: Observations, seed: int = 0) -> Any:
        if self.imputes(data):
            return sampler.impute(self, data.intervals(), seed=seed)
        return data.completed(seed) if self.is_rounded(data) else data

    def comparable(self, data: Observations, seed: int = 0) -> Any:
        """Counts are scored by their bins, if they share any. A region must hold all the events."""
        with unless_refused():
            data = data.binned(self.device)
        if isinstance(data, Counts):
            data = data.completed(seed).to(self.device)
        self.check_data(data := super().comparable(data, seed))
        if self.space is not None:
            self.space.enclose(data)
        return self.baseline.observed(data)

    def conclude(self, data: Observations) -> None:
        if (part := self.detection or self.impact) is not None and isinstance(data, Events):
            part.conclude(data)
        if self.recovery is not None and not self.adjacency.offers("terms"):
            events = self.comparable(data).sample()
            strengths = intensities.strengths(self, events)
            summed = functools.partial(
                picking.response, self.kernel, events=events, strengths=strengths
            )
            self.recovery.conclude(events, summed, self.adjacency.values)
        if (data := self.observed(data)).is_binned:
            renewal.require_narrow_bins(self, data)

    def histories(self, data: Any, sequence: int | None, seed: int) -> list[Any]:
        if self.observed(data).is_binned:
            past = self.scored(data).one_sequence(sequence)
            return [past.until(past.end)]  # another sequence may have gone on for longer
        if self.imputes(data):
            imputer = sampler.Imputer(data.intervals(), seed=seed)
            sweeps = [sampler.BURN_IN] + [sampler.BURN_IN // 5] * (IMPUTATIONS - 1)
            return [imputer.draw(self, count).one_sequence(sequence) for count in sweeps]
        (past,) = super().histories(data, sequence, seed)
        # A model that was saved with cutoff="span" before that was endless has a plain cutoff.
        if any(math.isclose(own.last_lag() or 0, past.span or 1) for own in summands(self.kernel)):
            warnings.warn(
                f"The kernel's cutoff of {past.span:.6g} is the span of the events, so the "
                "forecast forgets the first of them at once. To keep them, set "
                "model.kernel.endless = True.",
                stacklevel=4,
            )
        return [self.baseline.observed(past)]

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        if pasts[0].is_binned:
            edges, rows = by_bins.following(pasts[0], horizon), np.zeros(samples, np.int64)
            table, exploded = by_bins.continued(self, pasts[0], edges, rows, rng)
            by_bin = torch.from_numpy(table).long()
            return Futures(by_bin.sum(1), None, by_bin, int(exploded.sum()))
        past = pasts[0].outline.to(self.device)
        ahead = past.replace(starts=past.ends, ends=past.ends + horizon)
        if self.is_linear and samples * self.baseline.on(ahead).integral() > 2 * room + 100:
            raise too_many_events(room)
        return super().draw_futures(pasts, horizon, samples, rng, room)

    def continued(self, past: Events, end: float, seed: int, copies: int, limit: int) -> Events:
        is_own = type(self).simulate is not Hawkes.simulate
        if is_own or not generations.shares_history(self, past, end, copies):
            return super().continued(past, end, seed, copies, limit)
        with torch.no_grad(), within_device_memory():
            return generations.continued(self, past.to("cpu"), end, seed, copies, limit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one safetensors file, which `load` reads.

        Args:
            path: Where to write the file. An interrupted write leaves any old file as it was.
        """
        storage.write(path, *storage.describe(self))


def require_hawkes(model: object, name: str) -> None:
    """Raise if the function ``name``, which reads a `Hawkes` model's parts, got another model."""
    if not isinstance(model, Hawkes):
        raise ValueError(
            f"{name} reads the parameters of a th.Hawkes, which a {type(model).__name__} lacks. "
            "Use th.verdict or th.forecast, or fit a th.Hawkes to the same events."
        )
