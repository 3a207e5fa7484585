"""Event data and its readers."""

from torchhawkes.data.easytpp import read_easytpp
from torchhawkes.data.events import Events
from torchhawkes.data.reading import read_events

__all__ = ["Events", "read_easytpp", "read_events"]
