"""Gutenberg and Richter's law of magnitudes, and the events that a catalogue misses."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import finite_array, finite_number, optional, positive_number
from torchhawkes.core.typing import ArrayLike

Array = NDArray[np.float64]

WIDEST = 20.0  # no magnitude lies further from zero
FEWEST = 30  # events from which a b-value is estimated
STEPS, ON_A_STEP = (1.0, 0.5, 0.1, 0.05, 0.01), 0.95  # and the share of magnitudes that show one
THRESHOLD_STEP, MAX_THRESHOLDS, POINTS = 0.1, 100, 2048
# A threshold passes within Lilliefors's 5% bound on the Kolmogorov distance, or within this much.
LILLIEFORS, CLOSE = 1.09, 0.015
LARGEST, FOLLOWERS, BY_CHANCE = 3, (10, 20, 50, 100, 200, 500), 1e-5  # for `missed_after`
_NAME = re.compile(r"mag(nitude)?s?|m[lwdbs]?", re.IGNORECASE)


class IncompletenessWarning(UserWarning):
    """Warns that a catalogue lacks small events just after a large one.

    The large event's waves hide them. That biases the kernel and the effect of the magnitude. The
    message says from which magnitude the catalogue is complete.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", th.marks.IncompletenessWarning)  # refuse such fits
        ...     model = th.Hawkes(1, impact=th.marks.Exponential("mag", 3.0, slope=1.0))
        ...     th.fit(model, model.simulate(500)).converged
        True
    """


class GutenbergRichter(NamedTuple):
    """Each unit of magnitude is ``10 ** b`` times rarer. None leaves a value to `fit`.

    Attributes:
        b: By maximum likelihood, from the magnitudes at or above ``completeness``.
        maximum: The largest possible. A catalogue says little about it, so give one if you can. By
            default it is the largest seen plus the mean gap to the next record, 1 / (b ln 10).
            With an effect that grows faster than b ln 10 it is the largest seen, since unseen
            magnitudes would then make up most of the branching ratio.
        completeness: The least magnitude from which none is missed. By default the lowest, in steps
            of 0.1, from which the law passes a Kolmogorov test.
        step: To which magnitudes are rounded. Zero means that they are not.
        b_error: The standard error of an estimated ``b``.

    Example:
        >>> magnitudes = (2.95 + np.random.default_rng(0).exponential(1 / 2.3, 5000)).round(1)
        >>> law = th.marks.GutenbergRichter().fit(magnitudes)
        >>> round(law.b, 1), round(law.b_error, 3), law.completeness, law.step
        (1.0, 0.014, 3.0, 0.1)
    """

    b: float | None = None
    maximum: float | None = None
    completeness: float | None = None
    step: float | None = None
    b_error: float | None = None

    def fit(self, magnitudes: ArrayLike) -> "GutenbergRichter":
        """A copy with every value set. Too few magnitudes are an error."""
        own = checked_law("law", self)
        values = np.sort(finite_array("magnitudes", magnitudes), None)
        if not len(values) or (found := own.estimate(values)) is None:
            raise ValueError(
                f"A b-value needs {FEWEST} magnitudes above the completeness that are not all "
                f"equal, and none past {WIDEST:g}. Give more events, or give b and completeness."
            )
        return found

    def estimate(self, values: Array, growth: float = 0.0) -> "GutenbergRichter | None":
        """As `fit`, for sorted values whose effect has this ``growth``. None if it cannot."""
        if self.maximum is not None and self.maximum < values[-1]:
            raise ValueError(
                f"maximum={self.maximum} is below the magnitude {values[-1]}. Raise it."
            )
        if np.abs(values).max() > WIDEST:
            return None
        step = step_of(values) if self.step is None else self.step
        values = _rounded(values, step)
        stride = max(THRESHOLD_STEP, (values[-1] - values[0]) / MAX_THRESHOLDS)
        stride = step * math.ceil(stride / step - 1e-9) if step else stride
        lows = values[0] + stride * np.arange(MAX_THRESHOLDS)
        if self.completeness is not None:
            lows = np.array([max(self.completeness, values[0])])
            lows = values[0] + step * np.ceil((lows - values[0]) / step - 1e-6) if step else lows
        tried = []
        for low in lows.round(9).tolist():
            excess = (values[np.searchsorted(values, low - 1e-9) :] - low).clip(min=0)
            if self.b is None and (len(excess) < FEWEST or excess[0] == excess[-1]):
                break
            law = self._replace(completeness=low, step=step)._with_slope(excess, values[-1])
            tried.append((distance := law._distance(excess), law))
            if distance <= max(CLOSE, LILLIEFORS / max(1, len(excess)) ** 0.5):
                tried = tried[-1:]
                break
        if not tried:
            return None
        law = min(tried, key=lambda pair: pair[0])[1]
        is_steep = self.maximum is None and growth >= law._values()[0] * math.log(10)
        return law._replace(maximum=max(float(values[-1]), law._values()[2])) if is_steep else law

    def table(self, observed: Array) -> Array:
        """``[2, n]``, magnitudes and their probabilities. Incomplete ones stay as ``observed``."""
        b, maximum, low, step = self._values()
        if step:
            marks = (low + step * np.arange((maximum - low) / step + 1e-6)).round(9)
        else:
            marks = low + (maximum - low) * (np.arange(POINTS) + 0.5) / POINTS
        missed = observed[observed < low - step / 2 - 1e-9]
        below = np.stack(np.unique(missed.round(3), return_counts=True)) / [
            [1],
            [len(observed) or 1],
        ]
        shares = 10 ** (-b * (marks - low))
        return np.hstack([below, [marks, shares / shares.sum() * max(0, 1 - below[1].sum())]])

    def __str__(self) -> str:
        if None in self[:4]:
            return repr(self)
        error = "" if self.b_error is None else f" ± {self.b_error:.2g}"
        return (
            f"The magnitudes are complete from {self.completeness:.4g}, with b = {self.b:.3g}"
            f"{error}. Simulations draw them up to {self.maximum:.3g}."
        )

    def _values(self) -> tuple[float, float, float, float]:
        return self[:4]  # type: ignore[return-value]

    def _with_slope(self, excess: Array, largest: float) -> "GutenbergRichter":
        """The maximum-likelihood b, for a law that is binned and cut at any given maximum."""
        from scipy.optimize import brentq

        step, b, error = self.step or 1e-6, self.b, None
        length = math.inf if self.maximum is None else self.maximum - self._values()[2] + step

        def mean(slope: float) -> float:
            cut = length / math.expm1(slope * length) if slope * length < 500 else 0.0
            return step / math.expm1(min(slope * step, 500)) - cut

        if b is None:
            most = 2 / excess.mean()
            slope = least = most * 1e-4
            if mean(least) > excess.mean():
                slope = brentq(lambda own: mean(own) - excess.mean(), least, most)
            variance = (mean(0.999 * slope) - mean(1.001 * slope)) / (0.002 * slope)
            b = slope / math.log(10)
            error = max(len(excess) * variance, 1e-12) ** -0.5 / math.log(10)
        maximum = (
            float(largest + min(1 / (b * math.log(10)), WIDEST))
            if self.maximum is None
            else self.maximum
        )
        return self._replace(b=float(b), maximum=maximum, b_error=error)

    def _distance(self, excess: Array) -> float:
        """Kolmogorov's, between the law and these sorted excesses over its completeness."""
        b, maximum, low, step = self._values()
        whole, ranks = 1 - 10 ** (-b * (maximum - low + step + 1e-9)), np.arange(len(excess))
        before, after = ((1 - 10 ** (-b * (excess + own))) / whole for own in (0, step))
        gaps = np.maximum(before - ranks / len(excess), (ranks + 1) / len(excess) - after)
        return float(gaps.max(initial=0))


def checked_law(name: str, value: Any) -> GutenbergRichter:
    """From one, a mapping, or the list that a file holds."""
    try:
        law = GutenbergRichter(**value) if isinstance(value, Mapping) else GutenbergRichter(*value)
    except TypeError:
        raise ValueError(f"{name}={value!r} is no law. Pass th.marks.GutenbergRichter().") from None
    checks = (positive_number, *[finite_number] * 4)
    fields = zip(checks, law._fields, law, strict=True)
    law = GutenbergRichter(*(optional(check)(field, own) for check, field, own in fields))
    if law.step and not 1e-4 <= law.step <= 10:
        raise ValueError(f"step={law.step} must be 0, or lie between 0.0001 and 10.")
    if law.maximum is not None and abs(law.maximum) > 5 * WIDEST:
        raise ValueError(f"maximum={law.maximum} is no magnitude. Give one such as 8.0.")
    if law.maximum is not None and law.completeness is not None and law.maximum < law.completeness:
        raise ValueError(f"completeness={law.completeness} is above the maximum. Lower it.")
    return law


def is_magnitude(name: str) -> bool:
    """Whether a mark's name says so."""
    return bool(_NAME.fullmatch(name.strip()))


def missed_after(marks: Array, stops: NDArray[np.int64], scored: Any) -> tuple[int, int] | None:
    """A large event whose next ones are too large for chance, and the last of those.

    Args:
        stops: For each event, the index at which its sequence ends.
    """
    from scipy import stats

    ranks, found = stats.rankdata(marks) / len(marks), []
    for first in np.argsort(-marks, kind="stable")[:LARGEST].tolist():
        later = first + 1 + np.flatnonzero(scored[first + 1 : stops[first]])
        for count in (own for own in FOLLOWERS if own <= min(len(later), len(marks) / 2)):
            excess = ranks[later[:count]].mean() - ranks.mean()
            found.append((excess * count**0.5, first, int(later[count - 1])))
    score, *which = max(found, default=(0.0, 0, 0))
    is_clear = score > stats.norm.isf(BY_CHANCE) * ranks.std() > 0
    return (which[0], which[1]) if is_clear else None


def step_of(values: Array) -> float:
    """To which these magnitudes are rounded. Zero if they are not."""
    for step in STEPS:
        is_on = np.abs(values / step - (values / step).round()) < 1e-3
        if is_on.mean() >= ON_A_STEP:
            return step
    return 0.0


def _rounded(values: Array, step: float) -> Array:
    middle = values[len(values) // 2]
    return (middle + step * ((values - middle) / step).round()).round(6) if step else values
