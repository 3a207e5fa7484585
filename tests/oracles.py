"""The definitions, written out with SciPy. Nothing here calls the package's mathematics."""

import itertools

import numpy as np
from scipy import stats

import torchhawkes as th


def distribution(model):
    """Every (target, source, component)'s density as one SciPy distribution."""
    size = model.adjacency.values.shape
    if isinstance(model.kernel, th.kernels.Exponential):
        return stats.expon(scale=1 / np.broadcast_to(numpy(model.kernel.decay), size))
    mean, std = (np.broadcast_to(numpy(p), size) for p in (model.kernel.mean, model.kernel.std))
    return stats.truncnorm(-mean / std, np.inf, mean, std)


def numpy(tensor):
    return tensor.detach().cpu().numpy()


def sequences(events):
    for s, (first, last) in enumerate(itertools.pairwise(events.offsets.tolist())):
        times, types = numpy(events.times[first:last]), numpy(events.types[first:last])
        yield times, types, events.starts[s].item(), events.ends[s].item()


def intensity(model, times, types, at):
    """[len(at), D], by a loop over the events."""
    weights, density = numpy(model.adjacency.values), distribution(model)
    total = np.tile(numpy(model.baseline.rate), (len(at), 1))
    for time, source in zip(times, types, strict=True):
        after = at > time
        values = weights * density.pdf(at[after, None, None, None] - time)
        total[after] += values[:, :, source].sum(-1)
    return total


def losses(model, events):
    """The log-likelihood and the LSE, by Gauss-Legendre quadrature between the events."""
    nodes, node_weights = np.polynomial.legendre.leggauss(20)
    log_likelihood = squares = duration = 0.0
    for times, types, start, end in sequences(events):
        scored = times >= start
        own = intensity(model, times, types, times[scored])[np.arange(scored.sum()), types[scored]]
        cuts = np.unique(np.concatenate([times[scored], np.arange(start, end, 0.5), [end]]))
        halves = np.diff(cuts)[:, None] / 2
        values = intensity(model, times, types, (cuts[:-1, None] + halves * (nodes + 1)).ravel())
        measure = (halves * node_weights).ravel()
        log_likelihood += np.log(own).sum() - measure @ values.sum(1)
        squares += measure @ (values**2).sum(1) - 2 * own.sum()
        duration += end - start
    return log_likelihood, squares / duration
