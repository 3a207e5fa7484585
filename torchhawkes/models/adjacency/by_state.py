"""Weights that depend on an observed state, such as the spread of an order book."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, as_numpy, finite_array, optional, require
from torchhawkes.core.parameters import NonNegative, Role
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events, Totals
from torchhawkes.data.marks import mark_column
from torchhawkes.models.adjacency.base import Adjacency, require_dense_memory
from torchhawkes.models.baselines.base import rising_times

MAX_STATES, MOST_FOUND = 64, 12  # the second is for states that are left to the data


def _checked_states(name: str, values: Any) -> Tensor:
    if not 1 <= len(states := rising_times(name, values)) <= MAX_STATES:
        raise ValueError(f"{name} has {len(states)} values. Give 1 to {MAX_STATES}.")
    return states


def _checked_table(name: str, values: Any) -> Tensor:
    table = finite_array(name, values)
    if table.ndim != 3 or table.shape[1] != table.shape[2]:
        raise ValueError(f"{name} has shape {list(table.shape)}. Give [D, states, states].")
    require(name, table, table >= 0, "It cannot be negative.")
    return torch.from_numpy(table)


class ByState(Adjacency):
    r"""An event's children depend on the state that it leaves behind, and each event moves that.

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_{t_n < t} \sum_k W[i, j_n, x_n, k] \, g_k(t - t_n)

    An event of type j takes the state from x to y with the probability ``transitions[j, x, y]``.
    This is the process of Morariu-Patrichi and Pakkanen (2022), *State-dependent Hawkes processes
    and their application to limit order book modelling*.

    The model's ``log_likelihood`` takes the states as given, as it does marks, and
    `transition_log_likelihood` is the rest. `values` and the branching matrix average over the
    states that each type leaves behind, and `radii` keeps the states apart.

    Args:
        name: The key in ``events.marks`` of the state just after each event.
        states: The rising values at which the states begin, so ``[1, 2]`` means a spread of one
            tick, or of two and more. By default each value in the first fit is a state.
        weights: :math:`W`, a number, ``[D, D, states]`` or ``[D, D, states, K]``. None leaves them
            to the data.
        transitions: ``[D, states, states]``, whose rows add up to one. Every fit sets them to the
            shares that it observes.
        visits: ``[D, states, states]``, the numbers of those transitions. A fit sets them.

    Example:
        >>> moves = [[[0.5, 0.5], [0.5, 0.5]]]
        >>> weights = th.adjacency.ByState("spread", [1, 2], [[[0.1, 0.7]]], moves)
        >>> round(th.Hawkes(1, None, 1.0, weights).branching_matrix().item(), 9)
        0.4
    """

    family = "by_state"
    varies_by = "state"
    checks: ClassVar[dict[str, Check]] = {
        "states": optional(_checked_states),
        "transitions": optional(_checked_table),
        "visits": optional(_checked_table),
    }
    variable = ("transitions", "visits")
    weights = Natural("``[D, D, states, K]``, by target, source, state and component.")
    states: Any  # checked and converted when it is set
    transitions: Any
    visits: Any

    def __init__(
        self,
        name: str = "state",
        states: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
        visits: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self._weights = NonNegative("weights", weights, default=0.5)
        self._weights.describe(Role.WEIGHT, axes="target source state component")
        if states is None and self.weights.ndim > 2 and self.weights.shape[2] > 1:
            states = np.arange(self.weights.shape[2])
        self.name = str(name)
        self.states = states
        self.transitions = transitions
        self.visits = visits
        if self.transitions is not None:
            sums = self.transitions.sum(2).numpy()
            require("transitions' sum", sums, np.abs(sums - 1) < 1e-6, "Each row must add up to 1.")

    def __setattr__(self, name: str, value: Any) -> None:
        was_open = vars(self).get("states", 0) is None
        super().__setattr__(name, value)
        if name == "states" and was_open and value is not None and self.weights.ndim == 4:
            self._weights.allocate(self.weights.detach().expand(-1, -1, self.num_states, -1))

    @property
    def num_states(self) -> int:
        """The number of states, each of which has its own weights."""
        return 1 if self.states is None else len(self.states)

    @property
    def mark_names(self) -> list[str]:
        return [self.name]

    @property
    def components(self) -> int | None:
        return self.weights.shape[3] if self.weights.ndim == 4 else None

    @property
    def values(self) -> Tensor:
        return torch.einsum("ijxk,jx->ijk", self.weights, self.shares().to(self.weights))

    def moves(self) -> Tensor:
        """The `transitions`. Until they are given or fitted, every state is as likely."""
        size = (len(self.weights), self.num_states, self.num_states)
        even = torch.full(size, 1 / self.num_states, dtype=torch.float64)
        return even if self.transitions is None else self.transitions

    def shares(self) -> Tensor:
        """``[D, states]``, how often each type leaves each state behind."""
        moves = self.moves()
        # Without visits, the chain's long run stands in, as if all types were as frequent.
        lazy = (moves.mean(0) + torch.eye(self.num_states)) / 2
        usual = torch.linalg.matrix_power(lazy, 4096).mean(0) @ moves
        seen = usual if self.visits is None else self.visits.sum(1) + 1e-12 * usual
        return seen / seen.sum(1, keepdim=True)

    def radii(self) -> Tensor:
        """``[states]``, the spectral radius that the weights would have if each state lasted."""
        matrices = self.weights.detach().sum(3).permute(2, 0, 1).cpu().double()
        return torch.linalg.eigvals(matrices).abs().amax(1)

    def transition_errors(self) -> Tensor:
        """The standard errors of the fitted `transitions`. Infinite where a row was never seen."""
        if self.visits is None:
            raise ValueError("The transitions have not been fitted. Call th.fit(model, events).")
        totals = self.visits.sum(2, keepdim=True)
        return (self.moves() * (1 - self.moves()) / totals).sqrt().where(totals > 0, torch.inf)

    def transition_log_likelihood(self, events: Events) -> Tensor:
        """The sum of the log-probabilities of the scored events' transitions."""
        return torch.xlogy(self.tally(events), self.moves()).sum()

    def states_of(self, events: Events) -> Tensor:
        """``[N]``, each event's state, from 0. A value below all of `states` is in the first."""
        if self.states is None:
            raise ValueError(
                "The states are set by a fit. Give states, or model.initialize(events)."
            )
        marks = mark_column(events, self.name).contiguous()
        return torch.searchsorted(self.states[1:].to(events.device), marks, right=True)

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        weights = self.weights.detach()
        size = (num_types, num_types, self.num_states, components)
        require_dense_memory(num_types * self.num_states, components)
        if weights.shape not in [(), size[:3], size]:
            raise ValueError(
                f"weights has shape {list(weights.shape)}. Give a number, {list(size[:3])} by "
                f"target, source and state, or {list(size)}."
            )
        if weights.ndim < 4:
            parts = components if self._weights.is_set else components * num_types
            self._weights.allocate((weights[..., None] / parts).expand(size))
        if self.moves().shape != (wanted := (num_types, size[2], size[2])):
            raise ValueError(f"transitions has shape {list(self.moves().shape)}. Give {wanted}.")

    def settle(self, events: Any, counts: Tensor, lag: float, tick: float | None) -> None:
        if self.states is None:
            if isinstance(events, Totals):
                raise ValueError(
                    "A store or a shard needs the states. Give them: states=[1, 2], say."
                )
            if len(found := mark_column(events, self.name).unique()) > MOST_FOUND:
                raise ValueError(
                    f"The mark {self.name!r} has {len(found):,} values. Say where the states "
                    "begin, as in states=[1, 2] for a spread of one tick, or of more."
                )
            self.states = found

    def adopt(self, tally: Tensor) -> None:
        self.visits = visits = tally
        # A state that some type never met moves as it does after any type, or else stays.
        pooled = visits.sum(0) + 1e-12 * torch.eye(self.num_states)
        filled = visits.where(visits.sum(2, keepdim=True) > 0, pooled)
        self.transitions = filled / filled.sum(2, keepdim=True)

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        guess = (rates / rates.sum())[:, None, None, None] * shares / strength
        self._weights.start(guess.expand_as(self.weights), guess.sum(-1, keepdim=True))

    def summary(self) -> str:
        if self.states is None:
            return ""
        radii = zip(self.states.tolist(), self.radii().tolist(), strict=True)
        listed = ", ".join(f"{radius:.3g} from {least:g}" for least, radius in radii)
        return f"By the state {self.name!r}, the branching ratio is {listed}."

    def entry_names(self) -> dict[str, list[str]]:
        if self.states is None:
            return {}
        return {"state": [f"{self.name} from {least:g}" for least in self.states.tolist()]}

    def extra_repr(self) -> str:
        return f"name={self.name!r}, states={self.num_states}"

    def tally(self, events: Events) -> Tensor:
        """Of the transitions. The state before a sequence's first event is not known."""
        states, count = self.states_of(events), self.num_states
        follows = events.scored[1:] & (events.sequence_ids.diff() == 0)
        cells = ((events.types[1:] * count + states[:-1]) * count + states[1:])[follows]
        totals = np.bincount(as_numpy(cells), minlength=events.num_types * count**2)
        return torch.from_numpy(totals).double().view(-1, count, count)
