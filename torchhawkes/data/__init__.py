"""Event data and its readers."""

from torchhawkes.data.click_tables import read_clicks
from torchhawkes.data.clicks import Clicks
from torchhawkes.data.converting import convert
from torchhawkes.data.count_tables import read_counts
from torchhawkes.data.counts import Counts
from torchhawkes.data.easytpp import read_easytpp
from torchhawkes.data.events import Events
from torchhawkes.data.reading import read_events
from torchhawkes.data.store import Data, Store
from torchhawkes.data.totals import Totals

__all__ = [
    "Clicks",
    "Counts",
    "Data",
    "Events",
    "Store",
    "Totals",
    "convert",
    "read_clicks",
    "read_counts",
    "read_easytpp",
    "read_events",
]
