"""Marks that scale an event's effect, such as magnitudes or volumes."""

from torchhawkes.data.marks import mark_column
from torchhawkes.models.marks.base import Impact
from torchhawkes.models.marks.categorical import Categorical
from torchhawkes.models.marks.detection import Detection
from torchhawkes.models.marks.exponential import Exponential
from torchhawkes.models.marks.magnitudes import GutenbergRichter, IncompletenessWarning
from torchhawkes.models.marks.power import Power
from torchhawkes.models.marks.product import Product
from torchhawkes.models.marks.rkhs import RKHS

__all__ = [
    "RKHS",
    "Categorical",
    "Detection",
    "Exponential",
    "GutenbergRichter",
    "Impact",
    "IncompletenessWarning",
    "Power",
    "Product",
    "mark_column",
]
