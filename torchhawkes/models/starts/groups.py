"""Which types belong together, as a start for a factored adjacency.

The events give a matrix of how much more often two types follow each other than chance would have
it. Its leading eigenvectors place the types, and k-means groups them. The matrix is never formed:
its product with some vectors is the gradient of one low-rank scan.
"""

import copy
import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.adjacency.base import Factors, Links
from torchhawkes.models.responses.network import triggered
from torchhawkes.ops import Edges
from torchhawkes.runtime.progress import progress

Array = NDArray[np.float64]

SPARE_VECTORS, PASSES = 4, 20
TRIES = 10  # of k-means
ELSEWHERE = 0.3  # the share of a type's membership that starts outside its own group


def embed(kernel: Kernel, events: Events, count: int) -> Array:
    """``[D, count]`` or narrower: a unit vector for each type, alike for types that go together."""
    from scipy.sparse.linalg import lobpcg

    kernel = copy.deepcopy(kernel).to(events.device, torch.float64).requires_grad_(False)
    size = events.num_types
    counts = torch.bincount(events.types, minlength=size).double()
    # Rare types are damped, or their few chance meetings would make the leading eigenvectors.
    scales = (counts + counts.mean() / 2).rsqrt()[:, None]
    index = torch.arange(size + 1, device=events.device)
    mix = counts.new_full((1, kernel.components), 1 / kernel.components)

    @torch.enable_grad()
    def slope(leaf: Tensor, factors: Factors | None, links: Links | None) -> Tensor:
        return torch.autograd.grad(triggered(kernel, factors, links, events, None).sum(), leaf)[0]

    own = torch.zeros_like(scales, requires_grad=True)
    with torch.enable_grad():
        diagonal = 2 * slope(own, None, Links(index[:-1], Edges(index, index[:-1]), own * mix))
    bar = progress(name="Grouping", shown=None)

    def product(vectors: Array) -> Array:
        bar.update()
        given = (scales * torch.from_numpy(np.array(vectors)).to(scales)).requires_grad_()
        pairs = slope(given, Factors(given, given, mix.expand(given.shape[1], -1)), None)
        chance = counts[:, None] * (counts @ given - counts[:, None] * given) / events.duration
        return as_numpy(scales * (pairs - diagonal * given - 2 * chance))

    width = count + SPARE_VECTORS
    with bar, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a start needs no convergence
        if size <= 5 * width:
            values, vectors = np.linalg.eigh(product(np.eye(size)))
        else:
            first = np.random.default_rng(0).standard_normal((size, width))
            values, vectors = lobpcg(product, first, maxiter=PASSES, tol=1e-300)
    leading = np.argsort(-values)[:count]
    points = vectors[:, leading] * np.sqrt(np.abs(values[leading]))
    return points / np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-300)


def cluster(points: Array, count: int, seed: int = 0, tries: int = TRIES) -> Tensor:
    """``[D, count]``, positive memberships, from the tightest of some runs of k-means."""
    from scipy.cluster.vq import kmeans2

    rng, labels, least = np.random.default_rng(seed), np.arange(len(points)), np.inf
    points = points + 1e-6 * rng.standard_normal(points.shape)  # k-means needs distinct points
    for _ in range(tries if len(points) > count else 0):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, found = kmeans2(points, count, iter=20, minit="++", rng=rng)
        if (spread := np.square(points - centres[found]).sum()) < least:
            labels, least = found, spread
    memberships = ELSEWHERE / count * (0.5 + rng.random((len(points), count)))
    memberships[np.arange(len(points)), labels] += 1 - ELSEWHERE
    return torch.from_numpy(memberships)
