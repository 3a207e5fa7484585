"""Numerical methods. They work on flat vectors, and know nothing of Hawkes processes."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
