"""Links, which keep the intensity from going negative where weights are."""

import functools
from collections.abc import Callable

from torchhawkes.models.baselines import Baseline
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.links import rectified, smooth
from torchhawkes.models.responses.window import Response
from torchhawkes.models.terms import Term

# Each gives the term that is in proportion to the baseline, and the rest of the intensity.
LINKS: dict[str, Callable[[Baseline, Background, Response], tuple[Term, Term]]] = {
    "relu": rectified.terms,
    **{name: functools.partial(smooth.terms, own) for name, own in smooth.FUNCTIONS.items()},
}
