"""The Hawkes model."""

import os
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn

from torchhawkes.checks import finite_array, require, whole_number
from torchhawkes.data import Events
from torchhawkes.data.columns import default_names
from torchhawkes.kernels import Exponential, Kernel
from torchhawkes.models import simulation, starts, storage
from torchhawkes.models.adjacency import Dense, require_dense_memory
from torchhawkes.models.baselines import Constant
from torchhawkes.models.responses import Response
from torchhawkes.models.scanned import response


class Hawkes(nn.Module):
    r"""A linear Hawkes process with D types of event.

    .. math:: \lambda_i(t) = \mu_i + \sum_{t_n < t} \sum_k A[i, \mathrm{type}_n, k] g_k(t - t_n)

    A fit starts from the values given, and sets those left out from the data. Until then, or
    until `initialize`, placeholders stand in for them.

    Args:
        num_types: D.
        kernel: The densities :math:`g_k`. By default one learned exponential.
        baseline: :math:`\mu`, a number, ``[D]`` or a `baselines.Constant`.
        adjacency: :math:`A`, ``[D, D]``, ``[D, D, K]`` or an `adjacency.Dense`.

    Attributes:
        type_names, unit: Those of the events that it was fitted to.

    Example:
        >>> model = Hawkes(1, Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> round(model.log_likelihood(Events([0, 1, 1, 2.5], end=4)).item(), 6)
        -6.073172
    """

    def __init__(
        self,
        num_types: int,
        kernel: Kernel | None = None,
        baseline: Any = None,
        adjacency: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel | None):
            raise ValueError(f"kernel={kernel!r} is no kernel. Pass th.kernels.Exponential(), say.")
        self.num_types = whole_number("num_types", num_types)
        require_dense_memory(self.num_types, 1)
        self.kernel = Exponential() if kernel is None else kernel
        self.baseline = baseline if isinstance(baseline, Constant) else Constant(baseline)
        self.adjacency = adjacency if isinstance(adjacency, Dense) else Dense(adjacency)
        self.kernel.bind(self.num_types, self.adjacency.components)
        self.baseline.bind(self.num_types)
        self.adjacency.bind(self.num_types, self.kernel.components)
        self.type_names = default_names(self.num_types)
        self.unit: str | None = None

    def forward(self, events: Events) -> Tensor:
        """The same as `log_likelihood`."""
        return self.log_likelihood(events)

    def log_likelihood(self, events: Events) -> Tensor:
        """Σ log λ − Σ_i ∫ λ_i in nats, summed over the sequences."""
        self.check(events)
        rate, response = self.baseline.rate, self.response()
        triggered = response.integral(events, torch.ones_like(rate))
        return response.log_sum(events, rate) - rate.sum() * events.duration - triggered

    def intensity(self, events: Events, at: Any, sequence: int | None = None) -> Tensor:
        """``[len(at), D]``, λ just before each time in ``at``, given the events before it.

        If ``events`` holds several sequences, ``sequence`` says which one.
        """
        self.check(events)
        if sequence is not None:
            events = events.select([sequence])
        elif events.num_sequences > 1:
            raise ValueError(
                f"events holds {events.num_sequences} sequences. Say which with sequence=0, say."
            )
        times = torch.from_numpy(finite_array("at", at).reshape(-1)).to(events.device)
        return self.baseline.rate + self.response().at_times(events, times)

    def triggering(self, lags: Any) -> Tensor:
        """``[len(lags), D, D]``, what an event adds to each intensity, by target and source."""
        array = finite_array("lags", lags).reshape(-1)
        density = self.kernel.density(lags.reshape(-1) if torch.is_tensor(lags) else array)
        density = density if self.kernel.per_pair else density[:, None, None]
        return (self.adjacency.values * density).sum(-1)

    def branching_matrix(self) -> Tensor:
        """``[D, D]``, the expected number of direct children, by target and source."""
        return self.adjacency.values.sum(-1)

    def spectral_radius(self) -> float:
        """The branching matrix's largest eigenvalue. From 1 on, the process explodes."""
        matrix = self.branching_matrix().detach().cpu().double()
        require("adjacency", matrix.numpy(), matrix.isfinite().numpy(), "Fit it again.")
        return torch.linalg.eigvals(matrix).abs().max().item()

    def response(self) -> Response:
        """The triggered part of the intensity, at the current parameters."""
        return response(self.kernel, self.adjacency.values)

    def initialize(self, events: Events) -> "Hawkes":
        """Set what was left out, and every step size, from ``events``. Every trainer calls this."""
        self.check(events)
        if events.num_scored == 0 or events.duration == 0:
            raise ValueError(
                f"events has {events.num_scored} events in a window of length {events.duration}. "
                "A fit needs at least one event, and an end after the start."
            )
        starts.initialize(self.kernel, self.baseline, self.adjacency, events)
        if events.type_names != default_names(self.num_types):
            self.type_names = list(events.type_names)
        self.unit = events.unit or self.unit
        return self

    def check(self, events: Events) -> None:
        """Raise unless ``events`` has this model's types, unit of time and device."""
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
        """Draw events exactly, generation by generation.

        Args:
            end: The events lie on ``[0, end]``, or from the history's end to ``end``.
            seed: The same seed gives the same events.
            history: Events to continue from. They stay in the result as history, without marks.
            sequences: How many independent sequences to draw (for each one in ``history``).
            max_events: A simulation that would pass this many events raises an error.
            return_parents: Also return each event's parent, as an index in the result; -1 for
                background events and history.
        """
        if history is None:
            history = Events([], end=0.0, type_names=self.type_names).replace(unit=self.unit)
        self.check(history.to(self.device) if isinstance(history, Events) else history)
        with torch.no_grad():
            parts = (self.kernel, self.baseline.rate, self.adjacency.values)
            events, parents = simulation.simulate(*parts, history, end, seed, sequences, max_events)
        events = events.to(self.device)
        return (events, parents.to(self.device)) if return_parents else events

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, which `load` reads."""
        storage.write(path, self)

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}"


def load(path: str | os.PathLike[str]) -> Hawkes:
    """The model that `Hawkes.save` wrote, on the CPU. Nothing in the file is run."""
    return storage.read(path, Hawkes)
