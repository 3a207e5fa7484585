"""Another name for `torchhawkes.studies.scenarios`, which saved configs may hold."""

from torchhawkes.studies.scenarios import *  # noqa: F403
