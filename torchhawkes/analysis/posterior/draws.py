"""What `posterior` returns."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.posterior.diagnostics import Diagnostics
from torchhawkes.analysis.posterior.priors import Priors
from torchhawkes.analysis.tables import aligned
from torchhawkes.analysis.uncertainty import RADIUS, WEIGHTS
from torchhawkes.checks import checked_level, whole_number
from torchhawkes.progress import progress

CHAINS = 4
MAX_LISTED = 12  # entries of one parameter, when it is printed


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Equally likely values of a model's parameters. `forecast` and `backtest` take it as a model.

    Attributes:
        model: A copy of the model, at the posterior's mode.
        samples: ``[draws, ...]`` for each parameter, such as ``"kernel.decay"``, and for
            ``"spectral_radius"``. The keys and the units are those of `standard_errors`.
        diagnostics: How well the sampler did.
        priors: Those that replaced the defaults.
        least: The bound of each parameter that can lie on one.
        raws: The draws of the model's own tensors, by their names in ``named_parameters()``.
    """

    model: Any
    samples: dict[str, Tensor]
    diagnostics: Diagnostics
    priors: Priors
    least: dict[str, float]
    raws: dict[str, Tensor]

    def __len__(self) -> int:
        return len(next(iter(self.raws.values())))

    def models(self, count: int | None = None) -> Iterator[Any]:
        """The model at each of the first ``count`` draws. It is one object, overwritten."""
        model = copy.deepcopy(self.model)
        count = len(self) if count is None else min(len(self), whole_number("count", count))
        tensors = [(model.get_parameter(name), own) for name, own in self.raws.items()]
        for number in range(count):
            with torch.no_grad():
                for tensor, values in tensors:
                    tensor.copy_(values[number])
            yield model

    @torch.no_grad()
    def apply(self, function: Callable[[Any], Any], count: int | None = None) -> Tensor:
        """``[draws, ...]``, anything that follows from the model, such as its kernel's curve.

        For example, ``draws.apply(lambda model: model.triggering(lags))``.
        """
        models = progress(self.models(count), "Draws", total=min(len(self), count or len(self)))
        return torch.stack([torch.as_tensor(np.array(_plain(function(own)))) for own in models])

    def intervals(self, level: float = 0.95) -> dict[str, Tensor]:
        """``[2, ...]`` for each of the `samples`, with equal tails.

        Where the shortest interval begins at a bound, such as a weight of zero, it is that one.
        The radius's lower end counts such weights as zero, since many small ones would add up.
        """
        level = checked_level(level)
        found = {n: _interval(x, level, self.least.get(n)) for n, x in self.samples.items()}
        if RADIUS in found and WEIGHTS in self.least and not (kept := found[WEIGHTS][0] > 0).all():
            weights = self.samples[WEIGHTS]
            whole, part = (
                torch.linalg.eigvals(x.sum(-1)).abs().amax(1) for x in (weights, weights * kept)
            )
            found[RADIUS][0] = (self.samples[RADIUS] * part / whole).quantile((1 - level) / 2)
        return found

    def to_arviz(self) -> Any:
        """As ArviZ's ``InferenceData``, with the chains apart. It needs the ``arviz`` extra."""
        try:
            import arviz
        except ImportError:
            raise ImportError("This needs ArviZ. Install it with pip install '.[arviz]'.") from None
        chains = min(CHAINS, len(self))
        moves = len(self) // chains
        by_chain = {
            name: own[: moves * chains].unflatten(0, (moves, chains)).transpose(0, 1).numpy()
            for name, own in self.samples.items()
        }
        return arviz.from_dict(posterior=by_chain)

    def __repr__(self) -> str:
        rows, (method, r_hat, size, _) = [("parameter", "median", "95% interval")], self.diagnostics
        for name, ends in self.intervals().items():
            medians = self.samples[name].median(0).values
            for index in list(np.ndindex(medians.shape))[:MAX_LISTED]:
                label, (low, high) = (
                    name + str(list(index)) * (medians.numel() > 1),
                    ends[:, *index],
                )
                rows.append((label, f"{medians[index]:.4g}", f"{low:.4g} to {high:.4g}"))
            if medians.numel() > MAX_LISTED:
                rows.append((f"  and {medians.numel() - MAX_LISTED:,} more", "", ""))
        quality = f"worth {size:,.0f} independent ones, with an R-hat of {r_hat:.2f}"
        return f"{len(self):,} draws by {method}, {quality}.\n{aligned(rows)}"


def _plain(value: Any) -> Any:
    return value.cpu().numpy() if torch.is_tensor(value) else value


def _interval(draws: Tensor, level: float, least: float | None) -> Tensor:
    low, high, top = torch.from_numpy(
        np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2, level], 0)
    )
    if least is None:
        return torch.stack([low, high])
    # Of the windows that hold ``level``, one that starts at the bound is as short as any.
    tails = (1 - level) * np.array([0.1, 0.25, 0.5])
    widths = np.quantile(draws.numpy(), tails + level, 0) - np.quantile(draws.numpy(), tails, 0)
    is_one_sided = top - least <= torch.tensor(widths.min(0))
    return torch.stack([low.masked_fill(is_one_sided, least), top.where(is_one_sided, high)])
