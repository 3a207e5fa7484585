"""A reproduction number that changes with time."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import (
    Check,
    as_numpy,
    finite_array,
    optional,
    positive_number,
    require,
)
from torchhawkes.core.parameters import NonNegative, Role
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.adjacency.base import Adjacency, Draw, Indices, children_by_row
from torchhawkes.models.baselines.base import rising_times
from torchhawkes.models.baselines.segments import Segments
from torchhawkes.models.baselines.smooth import STEPS, blend, blended, checked_span

MAX_PIECES, MOST_CHOSEN = 5000, 200
GENERATIONS, EVENTS_PER_PIECE = 3, 25  # in a piece whose length is left to the data


class Reproduction(Adjacency):
    r"""A reproduction number R(t) for each type, which changes in steps or smoothly.

    .. math:: \lambda_i(t) = \mu_i(t) + R_i(t) \sum_{t_n < t} \sum_k M[i, j_n, k] \, g_k(t - t_n)

    This is the instantaneous reproduction number of Cori and others (2013): it acts when the new
    events happen. It keeps its last value for ever, so forecasts do too, and the branching matrix
    and the spectral radius describe that last value. `reproduction_number` gives its bands.

    Args:
        every: The length of a piece. Each fit cuts its own window into such pieces. By default that
            is three times the kernel's median lag, or more where the events are few.
        changes: Instead, the rising times at which it steps.
        smooth: A cubic spline with a knot in the middle of each piece, in place of the steps.
        numbers: R in each piece or at each knot: a number, ``[L]`` or ``[L, D]``. None leaves them
            to the data.
        mixing: :math:`M`, ``[D, D]`` or ``[D, D, K]``, which is not learned. By default each type
            triggers only itself, through all of the kernel's components alike.
        span: ``(start, end)``, which ``every`` or the spline divides. A fit sets it.

    Example:
        >>> steps = th.adjacency.Reproduction(changes=[10.0], numbers=[[2.0], [0.5]])
        >>> steps.at([9.0, 50.0]).tolist()
        [[2.0], [0.5]]
    """

    family = "reproduction"
    varies_by = "time"
    checks: ClassVar[dict[str, Check]] = {
        "every": optional(positive_number),
        "changes": optional(rising_times),
        "span": optional(checked_span),
    }
    variable = ("mixing",)
    mixing: Tensor
    smooth: bool
    numbers = Natural("``[L, D]``.")
    changes: Any  # checked and converted when it is set
    span: Any

    def __init__(
        self,
        every: float | None = None,
        changes: ArrayLike | None = None,
        smooth: bool = False,
        numbers: ArrayLike | None = None,
        mixing: ArrayLike | None = None,
        span: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        if changes is not None and span is None and (every is not None or smooth):
            raise ValueError("changes are for steps at given times. Leave out every and smooth.")
        self._numbers = NonNegative("numbers", numbers, default=1.0)
        self._numbers.describe(Role.WEIGHT, axes="level target")
        self.every, self.span = every, span
        self.fix(smooth=bool(smooth))
        if changes is None and self.numbers.ndim and len(self.numbers) > 1:
            if span is None:
                raise ValueError("Several numbers need their times. Give changes, or span.")
            changes = np.linspace(self.span[0], self.span[1], len(self.numbers) + 1)[1:-1]
        self.changes = changes
        weights = finite_array("mixing", np.empty(0) if mixing is None else mixing)
        require("mixing", weights, weights >= 0, "It cannot be negative.")
        self.register_buffer("mixing", torch.from_numpy(weights))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        is_bound = "mixing" in self._buffers and self.numbers.ndim == 2
        if name == "changes" and is_bound and len(self.numbers) != self.pieces:
            self._numbers.allocate(self.numbers.detach().mean(0).expand(self.pieces, -1))

    @property
    def pieces(self) -> int:
        """The number of pieces or knots, L."""
        return 1 if self.changes is None else len(self.changes) + 1

    @property
    def num_levels(self) -> int:
        """How many steps it moves in. A spline takes 16 for each knot."""
        return len(self._edges())

    @property
    def values(self) -> Tensor:
        return self.levels()[-1, :, None, None] * self.mixing

    @property
    def components(self) -> int | None:
        return self.mixing.shape[2] if self.mixing.ndim == 3 else None

    def levels(self) -> Tensor:
        """``[num_levels, D]``, R in each step."""
        return blended(self.numbers) if self.num_levels > self.pieces else self.numbers

    def at(self, times: ArrayLike) -> Tensor:
        """Return R for each type at ``times``, as ``[len(times), D]``."""
        times = torch.from_numpy(finite_array("times", times).reshape(-1))
        return self.levels()[self.piece_at(times.to(self.mixing.device))]

    def basis(self, levels: Tensor) -> Tensor:
        """``[len(levels), L]``, the derivatives of these steps' values in the `numbers`."""
        found = self.numbers.new_zeros(len(levels), self.pieces)
        if self.num_levels == self.pieces:
            return found.scatter_(1, levels[:, None], 1.0)
        nearest, weights = (
            torch.tensor(own).to(levels.device)[levels] for own in blend(self.pieces)
        )
        return found.scatter_add_(1, nearest, weights.to(found))

    def steps(self, events: Events) -> Segments:
        """Its steps within the windows of ``events``."""
        key = self._edges().numpy().tobytes()
        return events.remember("reproduction", key, lambda: Segments(self, events))

    def piece_at(self, times: Tensor) -> Tensor:
        """The index of the step or segment of R(t) that holds each time."""
        edges = self._edges()[1:].to(times.device)
        return torch.searchsorted(edges, times.contiguous(), right=True)

    def left_edge(self, pieces: Tensor) -> Tensor:
        """The time at which each of those pieces begins."""
        return self._edges().to(pieces.device)[pieces]

    def level_of(self, pieces: Tensor) -> Tensor:
        """The index of the parameter that each piece takes, which is its own index."""
        return pieces

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        numbers, size = self.numbers.detach(), (self.pieces, num_types)
        if numbers.shape not in [(), size[:1], size]:
            raise ValueError(
                f"numbers has shape {list(numbers.shape)}. Give a number, one for each of the "
                f"{size[0]} pieces, or {list(size)} by piece and type."
            )
        if numbers.ndim < 2:
            self._numbers.allocate(numbers[..., None].expand(size))
        mixing = self.mixing if self.mixing.numel() else torch.eye(num_types).to(self.mixing)
        if mixing.ndim == 2:
            mixing = (mixing[..., None] / components).repeat(1, 1, components)
        if mixing.shape != (num_types, num_types, components):
            raise ValueError(
                f"mixing has shape {list(self.mixing.shape)}. Give [{num_types}, {num_types}], or "
                f"[{num_types}, {num_types}, {components}]."
            )
        self.mixing = mixing

    def settle(self, events: Events, counts: Tensor, lag: float, tick: float | None) -> None:
        span = [events.start, events.end]
        if self.span == span or (self.span is None and self.changes is not None):
            return
        length, every = span[1] - span[0], self.every
        if every is None:
            most = np.clip(counts.max().item() / EVENTS_PER_PIECE, 1, MOST_CHOSEN)
            every = max(GENERATIONS * lag, length / most)
            every = tick * max(2, round(every / tick)) if tick else every
        if (count := max(1, round(length / every))) > MAX_PIECES:
            raise ValueError(
                f"every={every:g} makes {count:,} pieces, and the limit is {MAX_PIECES:,}. Check "
                "that it is in the events' unit."
            )
        edges = span[0] + (length / count if self.smooth else every) * np.arange(count)
        known = self.at(edges + every / 2).detach()
        self.span, self.changes = span, edges[1:]
        self._numbers.assign(known)

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        guess = shares.sum() / strength / self.mixing.sum((1, 2)).clamp(min=1e-3)
        self._numbers.start(guess.expand_as(self.numbers), torch.ones_like(guess) / strength)

    def offspring(self) -> tuple[Any, Draw]:
        """As many as at each type's highest R. `survive` thins them."""
        highest = self.levels().amax(0)[:, None, None] * self.mixing
        return children_by_row(highest.transpose(0, 1))

    def survive(self, rng: np.random.Generator, times: Any, types: Indices) -> Any:
        levels, steps = as_numpy(self.levels()), self.piece_at(torch.from_numpy(times)).numpy()
        return rng.random(len(times)) * levels.max(0)[types] < levels[steps, types]

    def extra_repr(self) -> str:
        return f"pieces={self.pieces}" + ", smooth=True" * self.smooth

    def _edges(self) -> Tensor:
        """The left edges of its steps."""
        inner = torch.empty(0, dtype=torch.float64) if self.changes is None else self.changes
        if self.smooth and self.pieces > 1:
            steps = np.linspace(self.span[0], self.span[1], STEPS * self.pieces + 1)
            inner = torch.from_numpy(steps[1:-1])
        return torch.nn.functional.pad(inner, (1, 0), value=-torch.inf)
