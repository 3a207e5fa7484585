"""The law of the next event, given all that came before."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchhawkes.core.caching import is_transformed
from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.padded import zero_if_within
from torchhawkes.nn.head.histograms import Hazards
from torchhawkes.nn.head.sources import Sources
from torchhawkes.ops.precision import without_autocast

Seed = int | torch.Generator | None

NODES, MAX_PANELS, PANELS_AT_ONCE = 5, 256, 4  # of the Gauss–Legendre rule
TRACED_AT_ONCE = 48  # panels, in a graph, which holds a copy of each turn of a loop
MAX_STEP = 0.6  # the length of a panel in log time
BISECTIONS = 50


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class NextEvent:
    """The law of the next event's gap and type, which `HawkesHead.next_event` returns.

    The intensity from some moment on, while no event comes. Leading dimensions are a batch.

    It is a sum over `Sources`, each with a weight for every type. Index it like a tensor with
    `take`. It unpacks into its first four attributes.

    Attributes:
        weights: ``[..., D, sources]``: rates for the baseline and the exponentials, and factors for
            the others. If the law is factored, D is 1 here, and these give the total intensity.
        decay, centres, widths, hazards: As in `Sources`.
        log_shares: ``[..., D]``, the log probability of each type, if the law is factored.
        tied: ``[..., D]``, the intensity at a lag of exactly zero. It is the one just before the
            latest event, since events with equal times do not excite each other.
        resolution: The tick to which gaps are rounded, if they are.

    Example:
        >>> head, times = th.nn.HawkesHead(8, num_types=3), torch.tensor([[0.5, 0.9]])
        >>> law = head.next_event(torch.zeros(1, 2, 8), times)
        >>> gaps, types = law.sample(100, seed=0)
        >>> law.mean_gap().shape, gaps.shape
        (torch.Size([1, 2]), torch.Size([100, 1, 2]))
    """

    weights: Tensor
    decay: Tensor
    centres: Tensor
    widths: Tensor
    hazards: Hazards | None = None
    log_shares: Tensor | None = None
    tied: Tensor | None = None
    resolution: float | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.weights, self.decay, self.centres, self.widths))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 4

    def _asdict(self) -> dict[str, Any]:
        found = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in found.items() if value is not None}

    def _replace(self, **changes: Any) -> "NextEvent":
        return dataclasses.replace(self, **changes)

    @property
    def sources(self) -> Sources:
        """The shapes in time that the ``weights`` multiply."""
        return Sources(self.decay, self.centres, self.widths, self.hazards)

    def take(self, index: Any) -> "NextEvent":
        """A part of the batch."""
        return self.map(lambda field: field[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "NextEvent":
        """The law with ``change`` applied to each tensor that has the batch's dimensions."""
        fields = self._asdict().items()
        return self._replace(**{name: change(x) for name, x in fields if isinstance(x, Tensor)})

    def detach(self) -> "NextEvent":
        """The same values, cut from their graph."""
        hazards = self.hazards and Hazards(*(own.detach() for own in self.hazards))
        return self.map(Tensor.detach)._replace(hazards=hazards)

    def intensity(self, lags: ArrayLike, validate: bool = True) -> Tensor:
        """``[..., Q, D]``, for ``lags`` of shape ``[Q]`` or ``[..., Q]``.

        Args:
            validate: Check the lags. On a GPU that waits for the device.
        """
        lags = self._checked(lags) if validate else cast(Tensor, lags)
        rates = self.by_type(self.sources.at(lags)[0])
        return (
            rates
            if self.tied is None
            else rates.where(lags[..., None] > 0, self.tied[..., None, :])
        )

    def survival(self, lags: ArrayLike) -> Tensor:
        """``[..., Q]``, the probability that no event comes within each lag."""
        return (-self.compensator(lags)).exp()

    def compensator(self, lags: ArrayLike, validate: bool = True) -> Tensor:
        """``[..., Q]``, the integral of all the types' intensities up to each lag."""
        lags = self._checked(lags) if validate else cast(Tensor, lags)
        return self._total(self.sources.at(lags)[1])

    def log_prob(self, gaps: ArrayLike, types: ArrayLike) -> Tensor:
        """``[...]``, the log density of a next event with this gap and type: minus its loss.

        With a `resolution`, it is the log probability of the gap's interval and the type.
        """
        gaps = torch.as_tensor(gaps, dtype=torch.float64, device=self.decay.device)
        types = torch.as_tensor(types, device=gaps.device).expand(self.decay.shape[:-1])
        time, kind = self.losses(self._checked(gaps[..., None])[..., 0].expand_as(types), types)
        return -time - kind

    def losses(self, gaps: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """``[...]`` each: minus `log_prob`, for the time and for the type given it. Unchecked."""
        if self.resolution is None:
            rates = self.intensity(gaps[..., None], validate=False)[..., 0, :]
            total, own = rates.sum(-1), rates.gather(-1, types[..., None])[..., 0]
            passed = self.compensator(gaps[..., None], validate=False)[..., 0]
            return passed - total.log(), total.log() - own.log()
        masses = self.around(gaps)
        passed, total = self._total(masses).unbind(-1)
        time = passed - (-(-total).expm1()).log()
        if self.log_shares is not None:
            return time, -self.log_shares.gather(-1, types[..., None])[..., 0]
        index = types[..., None, None].expand(*types.shape, 1, masses.shape[-1])
        own = (self.weights.gather(-2, index) * masses[..., 1:, :]).sum((-1, -2))
        return time, total.log() - own.log()

    def around(self, gaps: Tensor) -> Tensor:
        """``[..., 2, sources]``, their integrals before each rounded gap's interval, and in it."""
        assert self.resolution is not None
        low, high = self.sources.double().at(rounding.interval(gaps, self.resolution))[1].unbind(-2)
        return torch.stack([low, (high - low).clamp(min=0)], -2).to(self.decay.dtype)

    @without_autocast
    def by_type(self, values: Tensor) -> Tensor:
        """``[..., Q, D]``, the weighted sums of ``values``, which are ``[..., Q, sources]``."""
        sums = values @ self.weights.mT
        return sums if self.log_shares is None else sums * self.log_shares.exp()[..., None, :]

    def mean_gap(self) -> Tensor:
        """``[...]``, the expected wait, which has the least squared error."""
        return self.predictions()[0]

    def type_probabilities(self) -> Tensor:
        """``[..., D]``, whenever the event comes. Given its lag, normalise `intensity` instead."""
        return self.predictions()[1] if self.log_shares is None else self.log_shares.exp()

    def predictions(self) -> tuple[Tensor, Tensor]:
        """`mean_gap` and `type_probabilities` from one quadrature, by panels in log time."""
        ends = self.detach()._panels()
        nodes, sizes = (ends.new_tensor(x) / 2 for x in np.polynomial.legendre.leggauss(NODES))
        mean, shares = 0 * self.decay[..., 0], 0 * self.decay[..., :1]
        step = TRACED_AT_ONCE if _is_traced() else PANELS_AT_ONCE
        for first in range(0, ends.shape[-1] - 1, step):
            own = ends[..., first : first + step + 1]
            lags = (own[..., :-1, None] + own.diff()[..., None] * (nodes + 0.5)).exp()
            shapes, masses = self.sources.at(lags.flatten(-2))
            steps = (lags * own.diff()[..., None] * sizes).flatten(-2).to(masses.dtype)
            weights = (-self._total(masses)).exp() * steps
            mean, shares = mean + weights.sum(-1), shares + (weights[..., None] * shapes).sum(-2)
        shares = self.by_type(shares[..., None, :])[..., 0, :]
        return mean, shares / shares.sum(-1, keepdim=True)

    def gap_quantile(self, q: float) -> Tensor:
        """``[...]``, the wait that is not exceeded with probability ``q``."""
        if not 0 < finite_number("q", q) < 1:
            raise ValueError(f"q={q} must lie between 0 and 1.")
        return self.detach()._log_quantiles([-math.log1p(-q)]).exp()[..., 0].to(self.decay.dtype)

    @torch.no_grad()
    def sample(
        self, samples: int = 1, seed: Seed = None, after: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Gaps in float64 and types, each ``[samples, ...]``.

        They are exact: each source draws its first event in closed form, and the earliest wins.
        With a `resolution`, the gaps are rounded to it.

        Args:
            seed: A number or a generator. By default it draws from torch's own generator.
            after: A number or ``[...]``. Draw given that no event comes within this lag.
        """
        generator, law = as_generator(seed, self.decay.device), self.map(Tensor.double)
        after = self._checked(torch.as_tensor(after, dtype=torch.float64)[..., None])

        def noise(*shape: int) -> Tensor:
            return noise_like(law.decay.new_empty(shape), generator)

        totals, count = law.weights.sum(-2), whole_number("samples", samples)
        needed = noise(count, *totals.shape) / totals + law.sources.at(after)[1][..., 0, :]
        gaps, winners = law.sources.reaching(needed).maximum(after).min(-1)
        law = law.map(lambda field: field.expand(count, *field.shape))
        if self.resolution is not None:
            gaps = (gaps / self.resolution + 0.5).floor() * self.resolution
            parts = law.around(gaps)[..., 1:, :]
        else:
            parts = torch.zeros_like(needed).scatter_(-1, winners[..., None], 1.0)[..., None, :]
        shares = law.by_type(parts)[..., 0, :]
        return gaps, (shares / noise(*shares.shape)).argmax(-1)

    def _checked(self, lags: Any) -> Tensor:
        lags = torch.as_tensor(lags, dtype=torch.float64, device=self.decay.device)
        if lags.ndim == 0 or (lags.ndim > 1 and lags.shape[:-1] != self.decay.shape[:-1]):
            wanted = [*self.decay.shape[:-1], "Q"]
            raise ValueError(f"lags has shape {list(lags.shape)}. Give [Q] or {wanted}.")
        return lags + zero_if_within("lags", lags, "They must be finite and not negative.", least=0)

    def _total(self, masses: Tensor) -> Tensor:
        return (masses * self.weights.sum(-2)[..., None, :]).sum(-1)

    def _log_quantiles(self, integrals: list[float], rounds: int = BISECTIONS) -> Tensor:
        """``[..., Q]``, the log lags by which the compensator reaches each of ``integrals``."""
        steady = self.weights[..., 0].sum(-1, keepdim=True).double()
        wanted = steady.new_tensor(integrals)
        high = (wanted / steady).log()
        low = high - 100
        for _ in range(rounds):
            middle = (low + high) / 2
            is_early = self.compensator(middle.exp(), validate=False) < wanted
            low, high = middle.where(is_early, low), high.where(is_early, middle)
        return high

    def _panels(self) -> Tensor:
        """Rising log lags that all but surely enclose the gap, with the law smooth between."""
        low, high = self._log_quantiles([1e-9, 35.0], rounds=12).split(1, -1)
        low = low - 0.1  # past what so few bisections leave open
        finest = torch.cat([0 * low + MAX_STEP, 1.5 * self.widths], -1).amin(-1, keepdim=True)
        count = MAX_PANELS
        if not _is_traced() and low.numel():
            count = math.ceil(((high - low) / finest).amax().clamp(max=MAX_PANELS))
        ends = low + (high - low) * torch.linspace(0, 1, count + 1, device=low.device)
        if self.hazards is None:
            return ends
        # A high bin can hold all the mass that is left in a small part of its width.
        steep = self._log_quantiles([1.0, 3.0, 6.0, 10.0], rounds=28)
        edges = self.hazards.edges[1:].log().clamp(low, high)
        return torch.cat([ends, steep, edges], -1).sort(-1).values


def _is_traced() -> bool:
    """Whether the number of panels must not depend on any values."""
    return torch.compiler.is_compiling() or is_transformed()


def _flattened(law: NextEvent) -> tuple[list[Any], Any]:
    fields = {name: own for name, own in law._asdict().items() if name != "resolution"}
    return list(fields.values()), [list(fields), law.resolution]


def _unflattened(values: Any, context: Any) -> NextEvent:
    return NextEvent(**dict(zip(context[0], values, strict=True)), resolution=context[1])


def _flattened_with_keys(law: NextEvent) -> tuple[list[Any], Any]:
    values, context = _flattened(law)
    return list(zip(map(pytree.GetAttrKey, context[0]), values, strict=True)), context


# With this, an exported program and a function under vmap can return a law.
pytree.register_pytree_node(
    NextEvent,
    _flattened,
    _unflattened,
    serialized_type_name="torchhawkes.nn.NextEvent",
    flatten_with_keys_fn=_flattened_with_keys,
)
pytree._register_namedtuple(Hazards, serialized_type_name="torchhawkes.nn.Hazards")


def as_generator(seed: Seed, device: torch.device) -> torch.Generator | None:
    if isinstance(seed, torch.Generator | None):
        return seed
    own = torch.Generator(device if device.type == "cuda" else "cpu")
    return own.manual_seed(whole_number("seed", seed, least=0))


def noise_like(like: Tensor, generator: torch.Generator | None, is_normal: bool = False) -> Tensor:
    """Standard exponential or normal draws. The generator may be on another device."""
    drawn = torch.empty_like(like, device=like.device if generator is None else generator.device)
    return (drawn.normal_ if is_normal else drawn.exponential_)(generator=generator).to(like.device)
