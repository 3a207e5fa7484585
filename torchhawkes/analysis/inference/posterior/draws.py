"""What `posterior` returns."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.inference.posterior.diagnostics import Diagnostics
from torchhawkes.analysis.inference.posterior.priors import Priors
from torchhawkes.analysis.inference.tables import aligned
from torchhawkes.analysis.inference.uncertainty import RADIUS, WEIGHTS
from torchhawkes.core.checks import as_numpy, checked_level, whole_number
from torchhawkes.core.parameters import Role, learned
from torchhawkes.models.base import Futures, Predictor, too_many_events
from torchhawkes.runtime.progress import progress

CHAINS = 4
DRAWS_PER_SLOPE = 5  # at least, for the regression of a rate on its small weights
SHRINKING, CUTS = 0.7, 60  # of the horizon of a future that explodes, until it fits
MAX_LISTED = 12  # entries of one parameter, when it is printed


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Predictor):
    """Equally likely values of a model's parameters. `forecast` and `backtest` take it as a model.

    Attributes:
        model: A copy of the model, at the posterior's mode.
        samples: ``[draws, ...]`` for each parameter, such as ``"kernel.decay"``, and for
            ``"spectral_radius"``. The keys and the units are those of `standard_errors`.
        diagnostics: How well the sampler did.
        priors: Those that replaced the defaults.
        least: The bound of each parameter that can lie on one.
        raws: The draws of the model's own tensors, by their names in ``named_parameters()``.
        chains: How many chains take turns in the draws.
    """

    model: Any
    samples: dict[str, Tensor]
    diagnostics: Diagnostics
    priors: Priors
    least: dict[str, float]
    raws: dict[str, Tensor]
    chains: int = CHAINS
    allows_for_error = True

    def __len__(self) -> int:
        return len(next(iter(self.raws.values())))

    @property
    def estimate(self) -> Any:
        return self.model

    def log_likelihood(self, events: Any) -> Tensor:
        """Compute the logarithm of the likelihood's mean over the draws. Score new events by it."""
        scores = self.apply(lambda model: model.log_likelihood(events))
        return scores.logsumexp(0) - math.log(len(self))

    def draw_futures(
        self, pasts: list[Any], horizon: float, samples: int, rng: np.random.Generator, room: int
    ) -> Futures:
        """Where a draw explodes, its futures end early, within their share of the ``room``."""
        parts, cut, left = list[Futures](), 0, room
        reaches, end = horizon * SHRINKING ** np.arange(CUTS), pasts[0].end + horizon
        for model, count in self.shares(samples, self.model.most_draws, "Forecasting"):
            past, is_stable = [pasts[len(parts) % len(pasts)]], model.is_stable()
            share = max(1, left if is_stable else min(left, room * count // samples))
            for reach in reaches:
                try:
                    found = model.draw_futures(past, reach, count, rng, share)
                    break
                except torch.OutOfMemoryError:  # a ValueError too, but no sign of an explosion
                    raise
                except ValueError as error:
                    if "max_events" not in str(error):
                        raise
                    if is_stable or cut + count > samples / 2 or reach == reaches[-1]:
                        raise too_many_events(room) from error
            if (paths := found.paths) is not None:
                paths, left = (
                    paths.replace(ends=torch.full_like(paths.ends, end)),
                    left - len(paths),
                )
                found = found._replace(paths=paths, cut_short=count * bool(reach < horizon))
            parts.append(found)
            cut += found.cut_short
        return Futures.joined(parts)

    def head(self, count: int) -> "Posterior":
        """The first ``count`` draws, for what costs much at each."""
        return self._taken(slice(whole_number("count", count)))

    def _taken(self, index: Any) -> "Posterior":
        samples, raws = ({n: x[index] for n, x in own.items()} for own in (self.samples, self.raws))
        return dataclasses.replace(self, samples=samples, raws=raws)

    def models(self) -> Iterator[Any]:
        """The model at each draw. It is one object, which the next draw overwrites."""
        model = copy.deepcopy(self.model)
        tensors = [(model.get_parameter(name), own) for name, own in self.raws.items()]
        for number in range(len(self)):
            with torch.no_grad():
                for tensor, values in tensors:
                    tensor.copy_(values[number])
            yield model

    def shares(self, samples: int, most: float, name: str) -> Iterator[tuple[Any, int]]:
        """`models` at up to ``most`` draws, each with its share of so many ``samples``."""
        count = int(min(samples, most, len(self)))
        spread = self._taken(torch.linspace(0, len(self) - 1, count).round().long())
        for number, model in enumerate(progress(spread.models(), name, total=count)):
            yield model, samples // count + (number < samples % count)

    @torch.no_grad()
    def apply(self, function: Callable[[Any], Any]) -> Tensor:
        """``[draws, ...]``, anything that follows from the model, such as its kernel's curve.

        For example, ``draws.apply(lambda model: model.triggering(lags))``.
        """
        models = progress(self.models(), "Draws", total=len(self))
        return torch.from_numpy(np.stack([as_numpy(function(own)).copy() for own in models]))

    def intervals(self, level: float = 0.95) -> dict[str, Tensor]:
        """``[2, ...]`` for each of the `samples`, with equal tails.

        An interval begins at its bound, such as a weight of zero, if the draws crowd against it.
        Every draw of such a weight is positive, which takes a little from the rates and adds to the
        radius. So their intervals are widened to hold also if those weights are exactly zero.
        """
        level = checked_level(level)
        found = {n: _interval(x, level, self.least.get(n)) for n, x in self.samples.items()}
        if WEIGHTS in self.least and (is_absent := found[WEIGHTS][0] == 0).any():
            for name, draws in self._without(is_absent).items():
                low, high = _interval(draws, level, None)
                found[name] = torch.stack(
                    [found[name][0].minimum(low), found[name][1].maximum(high)]
                )
        return found

    def _without(self, is_absent: Tensor) -> dict[str, Tensor]:
        """The draws of the radius and of the rates, as they would be with these weights at zero."""
        weights = self.samples[WEIGHTS]
        found = {RADIUS: self.samples[RADIUS] * _leading_share(weights, is_absent)}
        small = (weights * is_absent).flatten(2).transpose(0, 1)  # by target, draw and weight
        if small.shape[2] * DRAWS_PER_SLOPE > len(self):
            return found
        for name in (n for n, own in learned(self.model).items() if own.role is Role.RATE):
            rates = self.samples[name]
            by_target = rates.reshape(len(self), -1, len(small)).permute(2, 0, 1)
            slopes = torch.linalg.pinv(small - small.mean(1, keepdim=True)) @ by_target
            found[name] = (
                (by_target - small @ slopes).permute(1, 2, 0).reshape(rates.shape).clamp(min=0)
            )
        return found

    def to_arviz(self) -> Any:
        """In ArviZ's own container, with the chains apart. It needs the ``arviz`` extra."""
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ. Install it with pip install '.[arviz]'.") from None
        chains = min(self.chains, len(self))
        moves = len(self) // chains
        by_chain = {
            name: own[: moves * chains].unflatten(0, (moves, chains)).transpose(0, 1).numpy()
            for name, own in self.samples.items()
        }
        groups = {"posterior": by_chain}
        is_first_api = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_first_api else arviz.from_dict(groups)

    def __repr__(self) -> str:
        rows, (method, r_hat, size, _) = [("parameter", "median", "95% interval")], self.diagnostics
        for name, ends in self.intervals().items():
            medians = self.samples[name].median(0).values
            for index in list(np.ndindex(medians.shape))[:MAX_LISTED]:
                label = name + str(list(index)) * (medians.numel() > 1)
                low, high = ends[:, *index]
                rows.append((label, f"{medians[index]:.4g}", f"{low:.4g} to {high:.4g}"))
            if medians.numel() > MAX_LISTED:
                rows.append((f"  and {medians.numel() - MAX_LISTED:,} more", "", ""))
        quality = f"worth {size:,.0f} independent ones, with an R-hat of {r_hat:.2f}"
        return f"{len(self):,} draws by {method}, {quality}.\n{aligned(rows)}"


def _leading_share(weights: Tensor, is_absent: Tensor) -> Tensor:
    """How much of each draw's radius one group of types has, linked by the other weights alone.

    The group is the same in all draws, since the largest of several like groups is too large.
    """
    from scipy.sparse.csgraph import connected_components

    def radii(matrices: Tensor) -> Tensor:
        return torch.linalg.eigvals(matrices).abs().amax(1)

    kept = (weights * ~is_absent).sum(-1)
    labels = torch.from_numpy(connected_components(kept[0].numpy(), connection="strong")[1])
    groups = (radii(kept[:, labels == n][..., labels == n]) for n in labels.unique())
    leading = max(groups, key=lambda own: own.median().item())
    return leading / radii(weights.sum(-1)).clamp(min=1e-300)


def _interval(draws: Tensor, level: float, least: float | None) -> Tensor:
    from scipy.stats import norm, truncnorm

    low, high, top = torch.from_numpy(
        np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2, level], 0)
    )
    if least is None:
        return torch.stack([low, high])
    # Moments are steadier than quantiles. These are of a normal law, cut off at its interval's end.
    cut = norm.ppf((1 + level) / 2)
    mean, variance = truncnorm.stats(-cut, np.inf, loc=cut)
    is_one_sided = draws.mean(0) - least <= mean / variance**0.5 * draws.std(0, correction=0)
    return torch.stack([low.masked_fill(is_one_sided, least), top.where(is_one_sided, high)])
