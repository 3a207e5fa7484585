"""The cases behind ``scripts/benchmark``. They are not part of the installed package."""
