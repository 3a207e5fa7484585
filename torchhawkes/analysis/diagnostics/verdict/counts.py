"""The evidence on a model of counts by bins: its quantile residuals, and rivals by the AIC."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchhawkes.analysis.diagnostics.goodness import GoodnessOfFit
from torchhawkes.analysis.diagnostics.verdict import candidates
from torchhawkes.analysis.diagnostics.verdict.candidates import Change
from torchhawkes.analysis.diagnostics.verdict.folds import refitted
from torchhawkes.analysis.diagnostics.verdict.rivals import MAX_PARAMETERS, Rival
from torchhawkes.core.checks import as_numpy, unless_refused
from torchhawkes.core.parameters import learned
from torchhawkes.data import Bins
from torchhawkes.models import Hawkes, counting, renewal
from torchhawkes.models.adjacency import Reproduction
from torchhawkes.models.baselines import Smooth
from torchhawkes.models.starts.binned import knot_price

MAX_CELLS = 50_000  # for refits


def quantile_residuals(model: Hawkes, bins: Bins) -> Any:
    """``[S, B, D]``, standard normal if the model is right, and zero where nothing is scored.

    Each is a seeded draw between the normal quantiles of the count and of one less, as in Dunn and
    Smyth (1996).
    """
    from scipy.special import ndtri

    counts, law = as_numpy(bins.table), renewal.predictive(model, bins)
    low, high = law.cdf(counts - 1), law.cdf(counts)
    shares = low + np.random.default_rng(0).random(counts.shape) * (high - low)
    return ndtri(shares.clip(1e-15, 1 - 1e-15)) * as_numpy(bins.scored)


def test(model: Hawkes, bins: Bins) -> GoodnessOfFit:
    """Of the residuals' shape, their variance, and their correlation from one bin to the next.

    A fit lowers the last two by about the share of the counts that its parameters use up. So each
    may lie anywhere between its values with and without a fit.
    """
    from scipy import stats

    residuals, is_scored = quantile_residuals(model, bins), as_numpy(bins.scored)
    values, size = residuals[is_scored], bins.num_scored
    used = min(model.degrees_of_freedom() / size, 0.9)
    variance = np.square(values).mean()
    pairs = max(1, (is_scored[:, 1:] & is_scored[:, :-1]).sum())
    correlation = (residuals[:, 1:] * residuals[:, :-1]).sum() / pairs / variance

    def outside(value: float, low: float, high: float, error: float) -> float:
        return float(2 * stats.norm.sf(max(low - value, value - high, 0) / error))

    shape = stats.kstest(values / variance**0.5, "norm")
    tests = {
        "counts": float(shape.pvalue),
        "trend": outside(correlation, -2 * used / (1 - used), 0, pairs**-0.5),
        "dispersion": outside(np.log(variance), np.log(1 - used), 0, (2 / size) ** 0.5),
    }
    by_type = [
        stats.kstest(own[flags], "norm")[:2] if flags.any() else (0.0, 1.0)
        for own, flags in zip(residuals.T, is_scored.T, strict=True)
    ]
    distances, pvalues = torch.tensor(by_type, dtype=torch.float64).T
    overall = min(1.0, len(tests) * min(tests.values()))
    fields = (shape.statistic, overall, distances, pvalues, correlation, tests["trend"])
    return GoodnessOfFit(*fields, tests)


def rivals(model: Hawkes, bins: Bins) -> list[Rival]:
    """Each gain is half the fall in the AIC, with a smooth baseline's knots at their `knot_price`.

    A model that is costly to refit meets none.
    """

    def score(own: Hawkes) -> float:
        knots = sum(x.rate[1:].numel() for x in own.baseline.members() if isinstance(x, Smooth))
        price = own.degrees_of_freedom() + knots * (knot_price(bins) - 1)
        return own.log_likelihood(bins).item() - price

    size = sum(part.raw.numel() for part in learned(model).values())
    if size > MAX_PARAMETERS or bins.table.numel() > MAX_CELLS:
        return []
    found, own = [], score(model)
    for name, change in _stories(model):
        with unless_refused():  # it does not suit these bins, as a weekday may not
            fitted = refitted(change.model, bins)
            if not change.words:
                found.append(Rival(name, score(fitted) - own, False))
            else:
                drifting = fitted if change.is_of_baseline else None
                found.append(Rival(name, score(fitted) - own, True, change, drifting))
    return found


def _stories(model: Hawkes) -> Iterator[tuple[str, Change]]:
    def with_law(law: counting.Counting, words: str, keys: str) -> Change:
        own = copy.deepcopy(model)
        own.counting = law
        return Change(own, words, "", keys)

    law, adjacency = renewal.law(model), model.adjacency
    weekday, family = law.weekday is not None, f"counting={law.family}"
    for power, story in (
        (2, "noise that is a share of the count"),
        (1, "events that come in clusters"),
    ):
        if getattr(law, "power", None) != power:
            keys = "counting=negative_binomial" + " counting.power=1" * (power == 1)
            keys += " counting.weekday=true" * weekday
            wider = counting.NegativeBinomial(None, power, weekday)
            yield story, with_law(wider, f"Allow for {story}", keys)
    if not weekday:
        weekly = type(law)(**law.arguments() | {"weekday": True})
        words, keys = "Let the weekday have an effect", f"{family} counting.weekday=true"
        yield "an effect of the weekday", with_law(weekly, words, keys)
    if isinstance(adjacency, Reproduction):
        if adjacency.span is not None:
            piece = np.ptp(adjacency.span) / adjacency.pieces
            every = float(f"{piece / (2 if adjacency.smooth else 1):.2g}")
            own = copy.deepcopy(model)
            own.adjacency = Reproduction(every, smooth=True, mixing=adjacency.mixing)
            keys = f"adjacency.smooth=true adjacency.every={every:g}"
            yield (
                "a smooth R(t) that follows faster changes",
                Change(own, "Let R(t) move more freely", "", keys),
            )
    elif not model.baseline.has_roots:
        alone = candidates.smooth_alone(model)
        alone.counting = copy.deepcopy(law)
        yield "a changing baseline with no excitation", Change(alone, "", "", "")
        if model.baseline.is_steady:
            yield "a changing baseline with excitation", candidates.drifting(model)
