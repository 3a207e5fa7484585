"""Event data and its readers."""

from torchhawkes.data.bins import Bins
from torchhawkes.data.clicks import Clicks
from torchhawkes.data.counts import Counts
from torchhawkes.data.events import Events
from torchhawkes.data.observations import Observations
from torchhawkes.data.readers.click_tables import read_clicks
from torchhawkes.data.readers.count_tables import read_counts
from torchhawkes.data.readers.easytpp import read_easytpp
from torchhawkes.data.readers.lobster import read_lobster
from torchhawkes.data.readers.reading import read_events
from torchhawkes.data.store.converting import convert
from torchhawkes.data.store.store import Data, Store
from torchhawkes.data.totals import Totals

__all__ = [
    "Bins",
    "Clicks",
    "Counts",
    "Data",
    "Events",
    "Observations",
    "Store",
    "Totals",
    "convert",
    "read_clicks",
    "read_counts",
    "read_easytpp",
    "read_events",
    "read_lobster",
]
