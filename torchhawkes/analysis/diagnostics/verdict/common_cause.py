"""Types that all follow unseen events, and trigger nothing: a Neyman-Scott process.

Each unseen event has a Poisson number of children, of any types, at exponential lags. Steady noise
comes beside them. The number of children still to come is then a Markov chain, so a forward
filter gives the exact likelihood. It carries that number's generating function as a polynomial.
"""

import math

import numpy as np

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.ops.cpu.runtime import Array, jit

MOST_PENDING, LARGEST_CLUSTER = 20, 8.0  # children, and their mean number
MOST_APART = 4  # types that each have their own share of children. More have one for all.


def best_fit(events: Events, lag: float) -> tuple[float, int]:
    """The highest log-likelihood from a start at this ``lag``, and its number of parameters."""
    from scipy.optimize import minimize

    events = events.keep(events.scored)
    rates, size = as_numpy(events.counts) / events.duration, len(events)
    count = events.num_types if events.num_types <= MOST_APART else 1

    def loss(point: Array) -> float:
        shares, (cluster, stretch) = point[:count], np.exp(point[count:])
        given = (rates * (1 - shares), rates * shares, cluster, lag * stretch)
        return -log_likelihood(events, *given) / size

    bounds = [(0.01, 0.999)] * count + [(-3, math.log(LARGEST_CLUSTER)), (-3, 3)]
    start = np.append(np.full(count, 0.6), [0.5, 0.0])
    found = minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=0.003 / size)
    return -found.fun * size, events.num_types + len(start)


def log_likelihood(
    events: Events, noise: Array, children: Array, cluster: float, lag: float
) -> float:
    """For each type's rates of ``noise`` and of ``children``, and a ``cluster``'s mean size."""
    from scipy.stats import poisson

    numbers, unseen = np.arange(MOST_PENDING + 1), children.sum() / cluster
    laws = (poisson.pmf(numbers, cluster), poisson.sf(numbers - 1, cluster))
    born, at_first = (unseen * lag * own / numbers.clip(1) for own in laws)
    at_first[0] = -at_first[1:].sum()
    columns = (events.times, events.types, events.offsets, events.starts, events.ends)
    given = (noise, children / children.sum() / lag, born, at_first, lag)
    total = _filter(*(np.ascontiguousarray(as_numpy(own)) for own in columns), *given)
    return total + (unseen * math.expm1(-cluster) - noise.sum()) * events.duration


@jit
def _filter(
    times: Array,
    types: Array,
    offsets: Array,
    starts: Array,
    ends: Array,
    noise: Array,
    arrivals: Array,
    born: Array,
    at_first: Array,
    lag: float,
) -> float:
    """Less the terms that are in proportion to the time."""
    size, total = len(born), 0.0
    pending, exponent, added = np.zeros(size + 1), np.zeros(size), np.empty(size)
    for s in range(len(starts)):
        _exponential(at_first, pending[:size])
        time = starts[s]
        for n in range(offsets[s], offsets[s + 1] + 1):
            following = times[n] if n < offsets[s + 1] else ends[s]
            kept, power, time = math.exp((time - following) / lag), 1.0, following
            for k in range(1, size):  # no child came, and more were born
                power *= kept
                pending[k], exponent[k] = pending[k] * power, born[k] * (1 - power)
            _exponential(exponent, added)
            for k in range(size - 1, 0, -1):
                for j in range(k):
                    pending[k] += pending[j] * added[k - j]
            for k in range(size if n < offsets[s + 1] else 0):
                own = (k + 1) * arrivals[types[n]] * pending[k + 1]
                pending[k] = noise[types[n]] * pending[k] + own
            total += math.log(pending.sum())
            pending /= pending.sum()
    return total


@jit
def _exponential(series: Array, found: Array) -> None:
    """Fill ``found`` with the first coefficients of the exponential of a power series."""
    found[0] = math.exp(series[0])
    for k in range(1, len(series)):
        value = 0.0
        for j in range(1, k + 1):
            value += j * series[j] * found[k - j]
        found[k] = value / k
