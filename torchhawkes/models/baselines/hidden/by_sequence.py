"""A level of each sequence's own."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, as_numpy, finite_array, optional
from torchhawkes.core.parameters import Positive, Quantity
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events
from torchhawkes.data.marks import covariate_table
from torchhawkes.models.baselines.hidden.base import SPREADS, Chain, Hidden, Sightings
from torchhawkes.models.baselines.segments import Merged, Segments
from torchhawkes.ops.precision import add_by

NODES, REACH, CORE = 32, 6.0, 2.5  # the last two are in standard deviations
NEWTON_STEPS = 8
FEWEST_SEQUENCES = 3


class BySequence(Hidden):
    r"""A rate that differs between sequences, as it does between users, trials or patients.

    .. math:: \mu_{s i} = \mathrm{rate}_i \, u_s \exp\left(c_i \cdot (z_s - \mathrm{center})\right)

    The factor u is log-normal with a mean of one, and the likelihood integrates it out, to about
    1e-7 nats for each sequence. So a new sequence can be scored, and its own events tell of its
    factor as they come.

    Args:
        covariates: The names of the sequences' covariates z: in ``events.covariates``, or of marks
            that stay the same within each sequence.
        shared: Whether all types have the same factor, or each its own.
        spread: The standard deviation of log u: a number, or unless it is shared ``[D]``.
        rate: A number or ``[D]``, the mean rate where the covariates are at ``center``.
        coefficients: c, a number, ``[P]`` or ``[D, P]``. None leaves any of these to the data.
        center: ``[P]``. By default the covariates' mean in the first fit, or zero if the
            coefficients are given.

    Example:
        >>> users = th.Hawkes(1, None, th.baselines.BySequence(spread=0.8, rate=1.0), 0.0)
        >>> events = users.simulate(20, sequences=300)
        >>> model = th.fit(th.Hawkes(1, baseline=th.baselines.BySequence()), events).model
        >>> model.spectral_radius(), round(model.baseline.spread.item(), 1)
        (0.0, 0.8)
    """

    family = "by_sequence"
    checks: ClassVar[dict[str, Check]] = {
        "covariates": lambda name, x: [x] if isinstance(x, str) else [str(own) for own in x],
        "center": optional(lambda name, x: finite_array(name, x).reshape(-1).tolist()),
    }
    covariates: Any  # these two are checked and converted when they are set
    center: Any
    spread = Natural("``[1]`` if it is shared, or else ``[D]``.")
    coefficients = Natural("``[D, P]``.")

    def __init__(
        self,
        covariates: Sequence[str] = (),
        shared: bool = True,
        spread: ArrayLike | None = None,
        rate: ArrayOrModule | None = None,
        coefficients: ArrayLike | None = None,
        center: ArrayLike | None = None,
    ) -> None:
        super().__init__(rate, shared)
        self.fix(covariates=covariates)
        self._spread = Positive("spread", spread, 0.5, limits=SPREADS)
        self._spread.describe(axes="chain" if shared else "target")
        self._coefficients: Quantity | None = None
        if self.covariates:
            self._coefficients = Quantity("coefficients", coefficients, 0.0)
            self._coefficients.describe(axes="target covariate")
        self.center = center
        if len(self.center or self.covariates) != len(self.covariates):
            raise ValueError(f"center has {len(self.center)} values. Give one for each covariate.")

    def state(self) -> dict[str, Any]:
        return {"coefficients": None, **super().state()}

    def entry_names(self) -> dict[str, list[str]]:
        return {"covariate": self.covariates} if self.covariates else {}

    def typical_covariates(self) -> dict[str, Tensor]:
        values = torch.tensor(self.center or [0.0] * len(self.covariates), dtype=torch.float64)
        return dict(zip(self.covariates, values[:, None], strict=True))

    def bind(self, num_types: int) -> None:
        super().bind(num_types)
        self._spread.spread_over((1 if self.shared else num_types,))
        if self._coefficients is not None:
            self._coefficients.spread_over((num_types, len(self.covariates)), leading=False)

    def observed(self, data: Any) -> Any:
        """With any covariates that were marks, so that they outlast a cut that leaves no event."""

        def build() -> Events:
            columns = covariate_table(data, self.covariates).unbind(1)
            return data.replace(
                covariates=data.covariates | dict(zip(self.covariates, columns, strict=True))
            )

        if not isinstance(data, Events) or data.covariates.keys() >= set(self.covariates):
            return data
        return data.remember("covariates", self.covariates, build)

    def segments(self, events: Events) -> Segments:
        return _WithCovariates(self, events) if self.covariates else Segments(self, events)

    def levels_on(self, steps: Any) -> Tensor:
        if not self.covariates:
            return self.levels()
        values = steps.values - steps.values.new_tensor(self.center or 0.0)
        return self.levels() * (values.to(self.coefficients) @ self.coefficients.T).exp()

    def chain(self, seen: Sightings, sequences: int, step: float | None = None) -> Chain:
        """Its states are the nodes of a quadrature, which are densest where the posterior lies."""
        spread = self.spread.double().repeat_interleave(sequences)[:, None]
        logs, widths = _nodes(seen, spread.detach()[:, 0])
        scores = logs / spread + spread / 2
        prior = (-scores.square() / 2).clamp(min=-600).exp() * widths / spread
        return Chain(logs.exp(), prior / math.sqrt(2 * math.pi), None)

    def draw(
        self, rng: np.random.Generator, chain: Chain, states: Tensor, firsts: Tensor
    ) -> Tensor:
        """Anywhere in the cell about each state's node."""
        logs, shifts = chain.factors.log(), torch.from_numpy(rng.random(len(states)) - 0.5)
        others = (states + shifts.sign().long()).clamp(0, NODES - 1)
        own, other = (logs.gather(1, x[:, None])[:, 0] for x in (states, others))
        return own.lerp(other, shifts.abs()).exp().repeat_interleave(firsts.diff())

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        if events.num_sequences < FEWEST_SEQUENCES and not self._spread.is_set:
            raise ValueError(
                f"BySequence needs {FEWEST_SEQUENCES} sequences, and the events have "
                f"{events.num_sequences}. Read them with sequence=, or use th.baselines.Latent()."
            )
        if self._coefficients is not None:
            values = covariate_table(events, self.covariates)
            if self.center is None and not self._coefficients.is_set:
                self.center = values.mean(0)
            sizes = values.std(0, correction=0)
            self._coefficients.start(0 * sizes, torch.where(sizes > 0, 1 / sizes, 1.0))
        super().start(events, rates, share)
        self._spread.start(self.spread)

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        """The rate of each sequence's other events."""
        ids = sample.sequence_ids[sample.scored]
        expected = (sample.ends - sample.starts) * sample.num_scored / sample.duration
        return as_numpy(ids.bincount()[ids] / (expected[ids] + 1))

    def summary(self) -> str:
        spread = self.spread.median().item()
        return f"The sequences' background rates differ by about {spread:.0%}."


class _WithCovariates(Merged):
    """A level for each sequence, with the ``values`` of its covariates."""

    def __init__(self, baseline: BySequence, events: Events) -> None:
        super().__init__([Segments(baseline, events)], events)
        self.values = covariate_table(events, baseline.covariates)


@torch.no_grad()
def _nodes(seen: Sightings, spread: Tensor) -> tuple[Tensor, Tensor]:
    """``[lanes, NODES]`` each: logarithms of the factor, and the width that each stands for.

    They are even near the posterior's mode, and spread out as sinh does, to cover the prior. After
    fewer events the posterior is wider in step with its distance, so they serve for that too.
    """
    shares, lanes, exposures, numbers = seen
    mean, mode = -spread.square() / 2, torch.zeros_like(spread)
    for _ in range(NEWTON_STEPS):
        factors = mode.exp()
        parts = shares * factors[lanes] / (1 + shares * (factors[lanes] - 1))
        counts, squares = (
            add_by(numbers * own, lanes, len(mode)) for own in (parts, parts.square())
        )
        excess = counts - factors * exposures
        precision = squares - excess.clamp(max=0) + spread**-2
        mode += ((excess - (mode - mean) / spread.square()) / precision).clamp(-2, 2)
    width = precision.rsqrt()
    low = (mean - REACH * spread - mode).minimum(-REACH * width)
    high = (mean + REACH * spread - mode).maximum(REACH * width)
    low, high = ((own / (CORE * width)).asinh()[:, None] for own in (low, high))
    places = low + (high - low) * torch.arange(NODES).to(low) / (NODES - 1)
    scale = CORE * width[:, None]
    return mode[:, None] + scale * places.sinh(), scale * places.cosh() * (high - low) / (NODES - 1)
