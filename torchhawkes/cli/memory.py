"""A GPU's running out of memory, as a user's error."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """As `checks.within_device_memory`, with no import of torch unless something fails."""
    try:
        yield
    except RuntimeError:
        from torchhawkes.core.checks import within_device_memory

        with within_device_memory():
            raise
