"""Checking every op on the user's own device, for ``torchhawkes doctor``."""

from torchhawkes.cli.doctor.examining import Finding, examine, setting

__all__ = ["Finding", "examine", "setting"]
