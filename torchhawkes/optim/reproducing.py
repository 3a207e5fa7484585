"""Reproducing kernels on a grid, and the projection of polynomials onto those that are positive."""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import sparse, special

Array = NDArray[np.float64]


def gram(family: str, size: int, bandwidth: float, degree: int = 0) -> Array:
    """The reproducing kernel at ``size`` even places. ``bandwidth`` is a share of their span."""
    places = np.linspace(0, 1, size)
    if family == "polynomial":
        return (1 + np.outer(2 * places - 1, 2 * places - 1)) ** degree
    apart = np.abs(places[:, None] - places) / bandwidth
    return np.exp(-apart if family == "laplacian" else -np.minimum(apart**2 / 2, 100))


def smoother(family: str, matrix: Array) -> Array:
    """``matrix`` scaled to eigenvalues of at most one, and so that the ends learn as fast."""
    if family == "polynomial":
        return matrix / np.linalg.eigvalsh(matrix)[-1]
    scales = matrix.sum(1) ** -0.5
    return scales[:, None] * matrix * scales


def nearest_positive_polynomial(values: Array, degree: int) -> Array:
    """The nearest in the norm of (1 + xy)^degree that is not negative anywhere on [-1, 1].

    By Lukács's theorem those are s + (1 - x²) t, for sums of squares s and t, which makes this a
    semidefinite program. Both polynomials are given by their values at even places.
    """
    import clarabel

    basis = polynomial.polyvander(np.linspace(-1, 1, len(values)), degree)
    size = np.abs(values).max() or 1.0
    given = np.linalg.lstsq(basis, values / size)[0]
    if polynomial.polyval(np.linspace(-1, 1, 2001), given).min() >= 0:
        return basis @ given * size
    half, columns = degree // 2, []
    for side, factor in ((half + 1, [1.0]), (half, [1.0, 0.0, -1.0])):
        for a, b in zip(*np.tril_indices(side), strict=True):  # in the solver's order and scaling
            column = np.zeros(degree + 1)
            column[a + b : a + b + len(factor)] = np.multiply(factor, 1 if a == b else 2**0.5)
            columns.append(column)
    coefficients = np.array(columns).T
    weighted = coefficients.T / special.binom(degree, np.arange(degree + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(weighted @ coefficients)),
        -weighted @ given,
        -sparse.identity(len(columns), format="csc"),
        np.zeros(len(columns)),
        [clarabel.PSDTriangleConeT(half + 1), clarabel.PSDTriangleConeT(half)],
        settings,
    ).solve()
    if "Solved" not in str(solution.status):
        raise ValueError(f"The semidefinite program ended as {solution.status}. Lower degree.")
    return (basis @ (coefficients @ solution.x) * size).clip(min=0)
