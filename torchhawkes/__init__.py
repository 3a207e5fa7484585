"""Exact, fast Hawkes processes for PyTorch."""

import lazy_loader

from torchhawkes.runtime import forks as _forks  # noqa: F401

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so ``torchhawkes --help`` need not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
