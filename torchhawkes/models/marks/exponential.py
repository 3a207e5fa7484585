"""An effect that grows exponentially with the mark."""

import warnings
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.caching import plain
from torchhawkes.core.checks import Check, OutOfRange, as_numpy, finite_number, one_of, optional
from torchhawkes.core.parameters import Quantity
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.marks.base import Impact
from torchhawkes.models.marks.magnitudes import (
    FEWEST,
    WIDEST,
    GutenbergRichter,
    IncompletenessWarning,
    checked_law,
    is_magnitude,
    missed_after,
)
from torchhawkes.ops import Sources
from torchhawkes.ops.formulas import fading


class Exponential(Impact):
    r"""An event's effect grows exponentially with its mark, as with magnitudes in ETAS.

    .. math:: \kappa = e^{\mathrm{slope} \, (\mathrm{mark} - \mathrm{reference})}

    Args:
        name: The key in ``events.marks``.
        reference: The mark whose effect is one. None means the smallest in the first fit.
        slope: None leaves it to the data.
        learn: False holds the slope fixed.
        rate, law: The law of the marks; see `Impact`.
        magnitudes: A `GutenbergRichter` to fit as that law, or ``"observed"`` for the fitted marks
            themselves. ``"auto"`` takes the former for a mark named like ``mag``, ``M`` or ``Mw``.
        gutenberg_richter: That law with all its values. A fit sets it.

    References:
        Ogata (1988), *Statistical models for earthquake occurrences and residual analysis for point
        processes*.

    Example:
        >>> impact = th.marks.Exponential("mag", reference=3.0, slope=2.0)
        >>> impact(torch.tensor([3.0, 4.0]).double()).round(decimals=2).tolist()
        [1.0, 7.39]
    """

    family = "exponential"
    checks: ClassVar[dict[str, Check]] = {
        "magnitudes": lambda name, x: (
            one_of("auto", "observed")(name, x) if isinstance(x, str) else checked_law(name, x)
        ),
        "gutenberg_richter": optional(checked_law),
    }
    variable = (*Impact.variable, "gutenberg_richter")
    gutenberg_richter: Any  # checked and converted when it is set
    slope = Natural()

    def __init__(
        self,
        name: str,
        reference: float | None = None,
        slope: float | None = None,
        learn: bool = True,
        rate: float | None = None,
        law: ArrayLike | None = None,
        magnitudes: Any = "auto",
        gutenberg_richter: ArrayLike | None = None,
    ) -> None:
        if isinstance(law, GutenbergRichter):
            law, magnitudes = None, law
        super().__init__(name, reference, rate, law)
        self.magnitudes, self.gutenberg_richter = magnitudes, gutenberg_richter
        self._slope = Quantity("slope", optional(finite_number)("slope", slope), 0.0, learn)
        self.fix(learn=learn)

    def forward(self, marks: Tensor) -> Tensor:
        """κ for each mark."""
        strengths = (self.slope * self.excess(marks).to(self.slope)).exp()
        # A GPU is not made to wait for this, and a compiled graph cannot branch on it.
        if (
            strengths.is_cpu
            and not torch.compiler.is_compiling()
            and plain(strengths).isinf().any()
        ):
            raise OutOfRange(
                f"slope={self.slope.item():.3g} makes the effect of marks[{self.name!r}] overflow. "
                "Lower it, leave it to the data, or use marks.Power."
            )
        return strengths

    def of_sample(self, events: Events, index: Tensor) -> Tensor:
        if not self.is_built_in:
            return super().of_sample(events, index)
        slope = self.slope
        return (slope * self._excesses(events).index_select(0, index).to(slope)).exp()

    def sources(self, events: Events) -> Sources | None:
        if not self.is_built_in:
            return super().sources(events)
        return Sources(fading, -self.slope.view(1, 1), self._excesses(events)[:, None])

    def _excesses(self, events: Events) -> Tensor:
        key = (self.family, self.name, self.origin())
        return events.remember("excesses", key, lambda: self.excess(self.column(events)))

    def start(self, events: Events) -> None:
        super().start(events)
        self._fit_magnitudes(np.sort(as_numpy(self.column(events))))
        excess = self.excess(self.column(events).cpu())
        spread = excess.std(correction=0)
        step = 1 / spread if spread > 0 else torch.ones_like(spread)
        # Even the largest mark should start with a modest effect.
        self._slope.start(min(step / 2, 3 / excess.abs().max()), scale=step)

    def distribution(self) -> Tensor:
        given = self._asked()
        if self.law is not None or given is None or given.b is None:
            return super().distribution()
        low, step = self.origin() if given.completeness is None else given.completeness, given.step
        whole = given._replace(
            maximum=given.maximum or low + 9 / given.b, completeness=low, step=step or 0
        )
        return torch.from_numpy(whole.table(np.empty(0)))

    @property
    def has_formula(self) -> bool:
        return super().has_formula or self.gutenberg_richter is not None

    def summary(self) -> str:
        return str(self.gutenberg_richter or "")

    def conclude(self, events: Events) -> None:
        marks, stops = as_numpy(self.column(events)), as_numpy(events.per_event(events.offsets[1:]))
        if self.gutenberg_richter:
            self._fit_magnitudes(np.sort(marks))
        if self.gutenberg_richter and (
            found := missed_after(marks, stops, as_numpy(events.scored))
        ):
            (first, last), unit = events.times[list(found)].tolist(), events.unit
            warnings.warn(
                f"Small events seem to be missing after the one of {marks[found[0]]:.3g} at time "
                f"{first:.8g}: the magnitudes of the next {last - first:.2g} {unit or 'unit'}s are "
                "too large for chance. That raises the kernel's offset, and lowers b and the "
                "numbers of aftershocks. Add detection=th.marks.Detection() to the model, keep "
                "only larger events, or start the window after that stretch, which stays as "
                "history.",
                IncompletenessWarning,
                stacklevel=5,  # the caller of fit
            )

    def _asked(self) -> GutenbergRichter | None:
        """The law to fit, if any. It describes the marks themselves, not a function of them."""
        is_linear = not self.differs("excess", Exponential)
        if self.rate is not None or self.magnitudes == "observed" or not is_linear:
            return None
        if self.magnitudes == "auto":
            return GutenbergRichter() if is_magnitude(self.name) else None
        return self.magnitudes

    def _fit_magnitudes(self, marks: Any) -> None:
        asked = self._asked()
        self.gutenberg_richter = asked and asked.estimate(marks, self.slope.item())
        if self.gutenberg_richter:
            self.law = self.gutenberg_richter.table(marks)
        elif asked and self.magnitudes != "auto":
            warnings.warn(
                f"A b-value needs {FEWEST} magnitudes that are not all equal, and none past "
                f"{WIDEST:g}. So simulations draw the observed marks (magnitudes='observed').",
                stacklevel=2,
            )
