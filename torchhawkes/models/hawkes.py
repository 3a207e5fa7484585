"""The Hawkes model."""

import os
from datetime import datetime
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.checks import as_numpy, finite_array, finite_number, require, whole_number
from torchhawkes.data import Counts, Data, Events, Store
from torchhawkes.data.columns import default_names
from torchhawkes.kernels import Custom, Exponential, Kernel
from torchhawkes.models import intensities, marks, starts, storage, store_sums
from torchhawkes.models.adjacency import Adjacency, Dense
from torchhawkes.models.adjacency.base import require_dense_memory
from torchhawkes.models.baselines import Baseline, Constant
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response
from torchhawkes.models.simulation import generations
from torchhawkes.models.space import Space
from torchhawkes.models.surfaces import Surface


class Hawkes(nn.Module):
    r"""A Hawkes process with D types of event.

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_{t_n < t} \kappa_n \sum_k A[i, j_n, k] g_k(t - t_n)

    A fit starts from the values given, and sets those left out from the data. Until then, or
    until `initialize`, placeholders stand in for them.

    Args:
        num_types: D.
        kernel: The densities :math:`g_k`. By default one learned exponential. A module of your own
            with a ``window`` attribute is wrapped in `kernels.Custom`.
        baseline: :math:`\mu`, a number, ``[D]``, one of `baselines`, or a module of your own
            that takes no argument and returns ``[D]``.
        adjacency: :math:`A`, ``[D, D]``, ``[D, D, K]``, one of `adjacency`, or a module of your
            own that takes no argument and returns one of those shapes.
        impact: :math:`\kappa`, one of `marks`. By default every event counts the same.
        link: ``"relu"`` allows negative weights, and cuts the intensity off at zero.
        space: One of `space`, to model where events happen too.

    Attributes:
        type_names, unit, origin: Those of the events that it was fitted to.

    Example:
        >>> model = Hawkes(1, Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> round(model.log_likelihood(Events([0, 1, 1, 2.5], end=4)).item(), 6)
        -6.073172
    """

    def __init__(
        self,
        num_types: int,
        kernel: Kernel | nn.Module | None = None,
        baseline: Any = None,
        adjacency: Any = None,
        impact: marks.Exponential | None = None,
        link: str | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        _check_parts(impact, link, space)
        self.num_types = whole_number("num_types", num_types)
        self.kernel = _as_kernel(kernel)
        self.baseline = baseline if isinstance(baseline, Baseline) else Constant(baseline)
        self.adjacency = adjacency if isinstance(adjacency, Adjacency) else Dense(adjacency)
        if isinstance(self.adjacency, Dense) or self.kernel.per_pair:
            require_dense_memory(self.num_types, 1)
        if link and not isinstance(self.adjacency, Dense):
            raise ValueError("A link needs signed weights. Use a dense adjacency, with a mask.")
        self.impact, self.link, self.space = impact, link, space
        self.kernel.bind(self.num_types, self.adjacency.components)
        self.baseline.bind(self.num_types)
        self.adjacency.bind(self.num_types, self.kernel.components, signed=link is not None)
        if space is not None:
            space.bind(has_impact=impact is not None)
        if (surface := self.surface) is not None:
            if link or (impact and space) or not isinstance(self.adjacency, Dense):
                raise ValueError(
                    "An RKHS of marks or of space takes no link, no other of the two, and only a "
                    "dense adjacency. Use it without those."
                )
            surface.check(self.adjacency.values)
        self.type_names = default_names(self.num_types)
        self.unit: str | None = None
        self.origin: datetime | None = None

    def forward(self, events: Data) -> Tensor:
        """The same as `log_likelihood`."""
        return self.log_likelihood(events)

    def log_likelihood(self, events: Data) -> Tensor:
        """Σ log λ − Σ_i ∫ λ_i in nats, summed over the sequences. With `space`, λ is per area."""
        self.check_data(events)
        return store_sums.total(self, events, lambda own: intensities.log_likelihood(self, own))

    def intensity(
        self, events: Events, at: Any, sequence: int | None = None, places: Any = None
    ) -> Tensor:
        """``[len(at), D]``, λ just before each time in ``at``, given the events before it.

        Args:
            sequence: Which one, if ``events`` holds several.
            places: With `space`, ``[len(at), 2]``, for λ per area. Without them, λ is that of the
                whole region.
        """
        self.check(events)
        if sequence is not None:
            events = events.select([sequence])
        elif events.num_sequences > 1:
            raise ValueError(
                f"events holds {events.num_sequences} sequences. Say which with sequence=0, say."
            )
        times = torch.from_numpy(finite_array("at", at).reshape(-1)).to(events.device)
        if places is not None:
            places = torch.from_numpy(finite_array("places", places)).to(events.device)
            if self.space is None or places.shape != (len(times), 2):
                raise ValueError(f"places needs a model with space, and shape [{len(times)}, 2].")
        return intensities.at_times(self, events, times, places)

    def compensator(self, events: Events) -> Tensor:
        """``[N]``, ∫ λ of each event's own type, from its window's start. Zero for history."""
        self.check(events)
        return intensities.compensator(self, events)

    def expected_counts(self, events: Events) -> Tensor:
        """``[S, D]``, ∫ λ over each sequence's window, to set beside its numbers of events."""
        self.check(events)
        return intensities.expected_counts(self, events)

    def triggering(self, lags: Any, mark: float | None = None) -> Tensor:
        """``[len(lags), D, D]``, what an event with this ``mark`` adds, by target and source.

        By default that is an event with κ = 1, or with `marks.RKHS` the mean over the marks.
        """
        array = finite_array("lags", lags).reshape(-1)
        density = self.kernel.density(lags.reshape(-1) if torch.is_tensor(lags) else array)
        weights = self.adjacency.values
        if mark is not None:
            if self.impact is None:
                raise ValueError(f"mark={mark} needs a model with an impact. Leave it out.")
            given = torch.tensor(
                [finite_number("mark", mark)], dtype=torch.float64, device=self.device
            )
            if isinstance(self.impact, marks.RKHS):
                weights = weights * (self.impact.table @ self.impact.hats(given)[0].to(weights))
            weights = weights * self.impact(given)
        if self.kernel.per_pair:
            return (weights * density).sum(-1)
        return torch.einsum("ijk,nk->nij", weights, density)

    def branching_matrix(self) -> Tensor:
        """``[D, D]``, the expected number of direct children, by target and source.

        With an impact, that is the mean over the marks. With a link, it is the signed weights' sum.
        """
        return self.adjacency.values.sum(-1) * self.mean_impact()

    @torch.no_grad()
    def spectral_radius(self) -> float:
        """The largest eigenvalue of the branching matrix, from the positive weights alone.

        From 1 on, a process with no link explodes.
        """
        totals = as_numpy(self.adjacency.outgoing())
        require("adjacency", totals, np.isfinite(totals), "Fit it again.")
        return self.adjacency.radius() * self.mean_impact().item()

    def mean_impact(self) -> Tensor:
        """κ's mean over the marks. Without an impact, one."""
        return torch.ones((), device=self.device) if self.impact is None else self.impact.mean()

    @property
    def surface(self) -> Surface | None:
        """The impact or the space, if it is one that varies freely along with the lag."""
        parts: tuple[object, ...] = (self.impact, self.space)
        return next((part for part in parts if isinstance(part, Surface)), None)

    @property
    def mark_names(self) -> list[str]:
        """The marks that events need: the impact's, then the two coordinates."""
        names = [] if self.impact is None else [self.impact.name]
        return names + ([] if self.space is None else [self.space.x, self.space.y])

    def excess(self, marks: Tensor) -> Tensor:
        """How far each mark lies above the impact's reference. Without an impact, zero."""
        return torch.zeros_like(marks) if self.impact is None else self.impact.excess(marks)

    def response(self, events: Events) -> Response:
        """The triggered part of the intensity over the whole region, with dense weights."""
        return response(
            self.kernel, self.adjacency.values, events, intensities.strengths(self, events)
        )

    def initialize(self, events: Data) -> "Hawkes":
        """Set what was left out, and every step size, from ``events``. Every trainer calls this."""
        self.check_data(events)
        events.require_some()
        starts.initialize(self, events)
        self.adopt(events)
        return self

    def adopt(self, events: Data) -> None:
        """Take the type names, and the unit and origin of time, where ``events`` has any."""
        if events.type_names != default_names(self.num_types):
            self.type_names = list(events.type_names)
        self.unit, self.origin = events.unit or self.unit, events.origin or self.origin

    def check_data(self, data: Data) -> None:
        """As `check`, where a `Store` will do too."""
        self.check(data.outline if isinstance(data, Store) else data)

    def check(self, events: Events) -> None:
        """Raise unless ``events`` has this model's types, unit of time and device."""
        if isinstance(events, Store):
            raise ValueError(
                "This needs events in memory. Use store.load(), or store.part(0.99, 1).load(1000) "
                "for the last of them with some history. LBFGS, MM, RKHS and Lightning fit a store."
            )
        if isinstance(events, Counts):
            raise ValueError("This needs exact times. Draw some with th.impute(model, counts).")
        if not isinstance(events, Events):
            raise ValueError(f"events is a {type(events).__name__}. Wrap it in th.Events(...).")
        if events.num_types != self.num_types:
            raise ValueError(
                f"The events have num_types={events.num_types}, but the model has "
                f"{self.num_types}. Build both with the same num_types or type_names."
            )
        names = (events.type_names, self.type_names)
        if names[0] != names[1] and default_names(self.num_types) not in names:
            raise ValueError(
                f"The events have type_names={names[0][:10]}, but the model has {names[1][:10]}. "
                "Use events.with_types(model.type_names)."
            )
        if events.unit and self.unit and events.unit != self.unit:
            raise ValueError(
                f"The events have unit={events.unit!r}, but the model counts in {self.unit}s. "
                f"Read them with unit={self.unit!r}."
            )
        origins = {events.origin, self.origin} - {None}
        if len(origins) > 1 and not isinstance(self.baseline, Constant):
            raise ValueError(
                f"The events count time from {events.origin}, but the model's baseline from "
                f"{self.origin}. Read them with start=model.origin, then cut with events.window."
            )
        for name in self.mark_names:
            marks.mark_column(events, name)
        if events.device != self.device:
            raise ValueError(
                f"The events are on {events.device}, but the model is on {self.device}. "
                "Use events.to(model.device)."
            )

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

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
        """Draw events exactly: as children of their parents, or with a link by thinning.

        Args:
            end: The events lie on ``[0, end]``, or from the history's end to ``end``.
            seed: The same seed gives the same events.
            history: Events to continue from. They stay in the result as history, with the marks
                that the model uses.
            sequences: How many independent sequences to draw (for each one in ``history``).
            max_events: A simulation that would pass this many events raises an error.
            return_parents: Also return each event's parent, as an index in the result; -1 for
                background events and history.
        """
        if history is None:
            history = Events([], end=0.0, type_names=self.type_names)
            history = history.replace(unit=self.unit, origin=self.origin)
        if return_parents and self.link:
            raise ValueError("With a link, events have no parents. Leave out return_parents.")
        self.check(history.to(self.device) if isinstance(history, Events) else history)
        with torch.no_grad():
            events, parents = generations.simulate(self, history, end, seed, sequences, max_events)
        events = events.to(self.device)
        return (events, parents.to(self.device)) if return_parents else events

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, which `load` reads."""
        storage.write(path, *storage.describe(self))

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}" + (f", link={self.link!r}" if self.link else "")


def _as_kernel(kernel: Any) -> Kernel:
    if kernel is None or isinstance(kernel, Kernel):
        return Exponential() if kernel is None else kernel
    if isinstance(kernel, nn.Module) and hasattr(kernel, "window"):
        return Custom(kernel, getattr(kernel, "window"))  # noqa: B009 - of no known type
    raise ValueError(
        f"kernel={type(kernel).__name__} is no kernel. Pass th.kernels.Exponential(), say, or "
        "th.kernels.Custom(module, window) for a module of your own."
    )


def _check_parts(impact: Any, link: Any, space: Any) -> None:
    if not isinstance(impact, marks.Exponential | None):
        raise ValueError(f"impact={impact!r} is not known. Pass th.marks.Exponential('mag'), say.")
    if not isinstance(space, Space | None):
        raise ValueError(f"space={space!r} is not known. Pass th.space.PowerLaw('x', 'y'), say.")
    if link not in (None, "relu"):
        raise ValueError(f"link={link!r} is not known. Pass 'relu', or None for a linear model.")
    if link and space is not None:
        raise ValueError("link and space do not combine. Drop the link, or bin places into types.")
