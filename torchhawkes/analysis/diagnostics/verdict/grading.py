"""The rules that turn the tests and the rivals into a grade."""

import math
from typing import NamedTuple

from torchhawkes.analysis.diagnostics.goodness import GoodnessOfFit
from torchhawkes.analysis.diagnostics.verdict.rivals import MARGIN, Rival
from torchhawkes.data import Events

LEVEL, FEW_EVENTS = 0.01, 100
# What matters little in practice: a distance between two distributions, nats for each event, and
# a change in the spectral radius.
CLOSE, SLIGHT, LITTLE = 0.02, 0.002, 0.05
WITHIN = 0.8  # the least share of the spectral radius that must act within the window
FAULTS = {
    "gaps": "the gaps between events are not as it expects",
    "counts": "the counts do not follow its law",
    "trend": "the events run ahead of it or behind it for long spells",
    "dispersion": "the counts vary more or less than it expects",
    "parameters": "the events contradict its parameters' values",
}


class Evidence(NamedTuple):
    """What a grade rests on. The rivals were ``compared`` on so many of the ``events``."""

    events: Events
    test: GoodnessOfFit
    rivals: list[Rival]
    branching: dict[str, float]
    compared: int
    converged: bool

    @property
    def failing(self) -> list[int]:
        """The types whose gaps are rejected, the worst first."""
        found = (self.test.pvalues < LEVEL / self.events.num_types).nonzero()[:, 0]
        return found[self.test.statistics[found].argsort(descending=True)].tolist()

    @property
    def misfit(self) -> str:
        """What is wrong with the residuals, if anything."""
        test, failing, count = self.test, self.failing, self.events.num_types
        first = next(iter(test.tests))  # which is of the gaps, or of the counts
        if test.pvalue >= LEVEL and not failing:
            return f"each {first[:-1]} depends on the one before" * (
                test.independence_pvalue < LEVEL
            )
        text = FAULTS[min(test.tests, key=test.tests.__getitem__) if test.pvalue < LEVEL else first]
        if failing and count > 1:
            names = ", ".join(repr(self.events.type_names[n]) for n in failing[:5])
            which = ", most of all" if len(failing) > 5 else ":"
            text += f". It misses {len(failing)} of the {count} types{which} {names}"
        return text

    @property
    def best(self) -> Rival | None:
        """The best rival, if it is better than the model."""
        return max((x for x in self.rivals if x.is_better), key=lambda x: x.gain, default=None)

    @property
    def simplest(self) -> Rival | None:
        """The first of the best rivals with no excitation, if they do as well as the model.

        A story that looks like excitation must also keep up with the best excitation tried.
        """
        bar = max((x.gain for x in self.rivals if x.excites), default=0) - MARGIN
        simple = [x for x in self.rivals if x.casts_doubt and (x.gain > bar or not x.is_lookalike)]
        return next((x for x in simple if x.gain > max(y.gain for y in simple) - MARGIN / 2), None)

    @property
    def fall(self) -> float:
        """Of the branching ratio, where the baseline may drift."""
        within = self.branching["within the window"]
        return within - self.branching.get("with drift", within)

    @property
    def decays_too_slowly(self) -> bool:
        return self.branching["within the window"] < WITHIN * self.branching["with the tail"]

    @property
    def mimics(self) -> Rival | None:
        """`simplest`, if the model claims some excitation."""
        return self.simplest if self.branching["fitted"] > LITTLE else None

    @property
    def rests_on_a_steady_baseline(self) -> bool:
        return self.fall > max(LITTLE, self.branching["within the window"] / 2)

    def grade(self) -> tuple[str, str]:
        """The grade, and a summary with the main reason."""
        if self.misfit or self.best:
            if self._is_close():
                return "close", f"The model is close, though not exact: {self._faults()}"
            return "fails", f"The model does not fit: {self._faults()}"
        doubts = {
            "there is too little data to tell whether the model fits": self.compared < FEW_EVENTS,
            "no rival story could be tried": not self.rivals,
            f"{self.mimics and self.mimics.name} explains the events as well": self.mimics,
            "most of the excitation goes if the rate may drift": self.rests_on_a_steady_baseline,
            "the record is too short for the kernel": self.decays_too_slowly,
            "the fit did not converge": not self.converged,
        }
        if reason := next((words for words, holds in doubts.items() if holds), None):
            return "unsure", f"The verdict is unsure: {reason}."
        if self.simplest:
            return "fits", "The model fits, and finds little or no excitation."
        summary = "The model fits: its residuals pass, and no rival story does better."
        equals = [x for x in self.rivals if x.is_lookalike and x.is_as_good]
        if equals and self.branching["fitted"] > LITTLE:
            names = " or ".join(x.name.removesuffix(" with no excitation") for x in equals)
            summary += f" But these events cannot tell its excitation from {names}."
        return "fits", summary

    def grade_residuals(self, is_trained_on: bool) -> tuple[str, str]:
        """As `grade`, for a neural model, which has no rivals and may have learned these events."""
        if self.misfit or self.compared < FEW_EVENTS:
            return self.grade()
        if is_trained_on:
            return "unsure", "The verdict is unsure: the model was trained on these events."
        if not self.converged:
            return "unsure", "The verdict is unsure: the fit did not converge."
        return "fits", "The model fits: its residuals pass."

    def _faults(self) -> str:
        rival = self.mimics or self.best
        story = (
            rival
            and f"{rival.name} explains the events {'better' if rival.is_better else 'as well'}"
        )
        # That there may be no excitation at all matters most.
        reasons = [story, self.misfit] if self.mimics else [self.misfit, story]
        return ". Also, ".join(reason for reason in reasons if reason) + "."

    def _is_close(self) -> bool:
        test = self.test
        distances = [test.statistic, *test.statistics[self.failing].tolist()]
        distances += [abs(test.correlation) / 2] * (test.independence_pvalue < LEVEL)
        surprise = -math.log(max(test.pvalue, 1e-300)) / self.events.num_scored
        nats = max(surprise, self.best.gain / self.compared if self.best else 0)
        return max(distances) < CLOSE and nats < SLIGHT and self.fall < LITTLE and not self.mimics
