"""Intensities by plain loops, and their integrals by SciPy. They share no code with the package."""

import itertools

import numpy as np
from scipy.integrate import quad


def triggered(events, weights, density, time, target, sequence=0):
    """``weights`` by target and source, times ``density`` of each earlier event's lag."""
    own = (events.sequence_ids == sequence) & (events.times < time)
    lags, sources = time - events.times[own].numpy(), events.types[own].numpy()
    return float(np.asarray(weights)[target, sources] @ density(lags))


def exponential(decay):
    return lambda lags: decay * np.exp(-decay * lags)


def age(events, time, target, sequence=0):
    own = (events.sequence_ids == sequence) & (events.times < time) & (events.types == target)
    return time - events.times[own].max().item() if own.any() else np.inf


def integral(function, start, end, breaks):
    cuts = sorted({start, end, *(float(own) for own in breaks if start < own < end)})
    parts = (quad(function, *ends, epsabs=1e-12, limit=200)[0] for ends in itertools.pairwise(cuts))
    return sum(parts)


def log_likelihood(events, intensity, breaks=()):
    """Of ``intensity(time, type, sequence)``, which may jump at the events and at ``breaks``."""
    scored = (
        own[events.scored].tolist() for own in (events.times, events.types, events.sequence_ids)
    )
    total = sum(np.log(intensity(*event)) for event in zip(*scored, strict=True))
    return total - expected_counts(events, intensity, breaks).sum()


def expected_counts(events, intensity, breaks=()):
    found, breaks = np.empty((events.num_sequences, events.num_types)), [*breaks, *events.times]
    for s, i in np.ndindex(found.shape):
        window = events.starts[s].item(), events.ends[s].item()
        found[s, i] = integral(lambda time, i=i, s=s: intensity(time, i, s), *window, breaks)
    return found
