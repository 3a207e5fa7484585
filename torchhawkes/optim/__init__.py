"""Numerical methods. They work on flat vectors, and know nothing of Hawkes processes.

Newton's method and the Hamiltonian chains take tensors on any device, as well as arrays.
"""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
