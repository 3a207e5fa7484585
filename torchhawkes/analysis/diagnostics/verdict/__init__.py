"""In plain words: whether a model fits, what else would explain the events, and what to try."""

from torchhawkes.analysis.diagnostics.verdict.judging import Verdict, verdict
from torchhawkes.analysis.diagnostics.verdict.rivals import Rival

__all__ = ["Rival", "Verdict", "verdict"]
