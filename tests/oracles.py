"""The definitions, written out with SciPy. Nothing here calls the package's mathematics."""

import itertools
from types import SimpleNamespace

import numpy as np
import torch
from scipy import integrate, optimize, stats

from torchhawkes import kernels


def numpy(tensor):
    return tensor.detach().cpu().numpy()


def distribution(kernel):
    """The kernel's ``pdf`` and ``cdf``, from lags ``[..., 1, 1, 1]``, and its ``kinks``."""
    if isinstance(kernel, kernels.Sum):
        parts = [distribution(member) for member in kernel]

        def joined(name):
            def function(lags):
                values = [getattr(part, name)(lags) for part in parts]
                size = np.broadcast_shapes(*(v.shape[:-1] for v in values))
                return np.concatenate(
                    [np.broadcast_to(v, (*size, v.shape[-1])) for v in values], -1
                )

            return function

        kinks = np.concatenate([part.kinks for part in parts])
        return SimpleNamespace(pdf=joined("pdf"), cdf=joined("cdf"), kinks=kinks)
    law, kinks = FAMILIES[kernel.family](kernel)
    return SimpleNamespace(pdf=law.pdf, cdf=law.cdf, kinks=np.ravel(kinks))


def shape(kernel):
    return (numpy(value) for value in kernel.shape)


def gaussian(kernel):
    mean, std = shape(kernel)
    return stats.truncnorm(-mean / std, np.inf, mean, std), []


def triangular(kernel):
    delay, rise, fall = shape(kernel)
    law = stats.triang(rise / (rise + fall), delay, rise + fall)
    return law, [delay, delay + rise, delay + rise + fall]


def tapered(kernel):
    """By mpmath's incomplete gamma function, which takes any exponent."""
    import mpmath

    offset, exponent, taper = shape(kernel)

    @np.vectorize
    def beyond(lag, offset, exponent, taper):
        return float(mpmath.gammainc(1 - exponent, (lag + offset) / taper))

    whole = beyond(0.0, offset, exponent, taper)

    def pdf(lags):
        x = (np.maximum(lags, 0) + offset) / taper
        return (lags >= 0) * x**-exponent * np.exp(-x) / taper / whole

    def cdf(lags):
        return 1 - beyond(np.maximum(lags, 0), offset, exponent, taper) / whole

    return SimpleNamespace(pdf=pdf, cdf=cdf), []


def power_law(kernel):
    offset, exponent = shape(kernel)
    if kernel.cutoff is None:
        return stats.lomax(exponent - 1, scale=offset), []
    return stats.truncpareto(exponent - 1, 1 + kernel.cutoff / offset, -offset, offset), [
        kernel.cutoff
    ]


def histogram(kernel):
    edges = numpy(kernel.edges)
    law = stats.uniform(edges[:-1], np.diff(edges))
    return SimpleNamespace(pdf=lambda t: law.pdf(t) * (t > edges[:-1]), cdf=law.cdf), edges


def log_normal(kernel):
    loc, scale = shape(kernel)
    cuts = np.exp([loc + n * scale for n in (-2, 0, 2)])  # a narrow peak needs some too
    return stats.lognorm(scale, scale=np.exp(loc)), cuts


def custom(kernel):
    window = kernel.edges[-1].item()

    def height(lags):
        lags = np.asarray(lags, dtype=float)
        values = numpy(kernel.module(torch.tensor(lags).reshape(-1, 1)))
        return values.reshape(*lags.shape[:-1], -1) * ((lags > 0) & (lags <= window))

    def cdf(lags):
        ends = lags.clip(0, window)
        return integrate.quad_vec(lambda u: height(u * ends) * ends, 0, 1, 1e-13)[0] / mass

    mass = integrate.quad_vec(lambda u: height([u]), 0, window, 1e-13)[0]
    return SimpleNamespace(pdf=lambda lags: height(lags) / mass, cdf=cdf), [window]


FAMILIES = {
    "exponential": lambda k: (stats.expon(scale=1 / numpy(k.decay)), []),
    "delayed_exponential": lambda k: (
        stats.expon(numpy(k.delay), 1 / numpy(k.decay)),
        numpy(k.delay),
    ),
    "gaussian": gaussian,
    "rayleigh": lambda k: (stats.rayleigh(numpy(k.delay), numpy(k.scale)), numpy(k.delay)),
    "triangular": triangular,
    "gamma": lambda k: (stats.gamma(numpy(k.concentration), scale=1 / numpy(k.rate)), []),
    "tapered_power_law": tapered,
    "power_law": power_law,
    "weibull": lambda k: (stats.weibull_min(numpy(k.concentration), scale=numpy(k.scale)), []),
    "log_normal": log_normal,
    "histogram": histogram,
    "custom": custom,
}


def baseline(model, at):
    """[len(at), D]."""
    part, rate = model.baseline, numpy(model.baseline.rate)
    if part.family == "piecewise":
        return rate[(at[:, None] >= numpy(part.changes)).sum(1)]
    if part.family == "periodic":
        return rate[np.floor((at - part.phase) / part.period * part.bins).astype(int) % part.bins]
    if part.family == "covariates":
        held = numpy(part.values)[(at[:, None] >= numpy(part.times)).sum(1) - 1]
        return rate * np.exp((held - numpy(part.center)) @ numpy(part.coefficients).T)
    return np.tile(rate, (len(at), 1))


def baseline_changes(model, start, end):
    part = model.baseline
    if part.family == "periodic":
        return (
            part.phase
            + np.arange(-100, 100 + end / part.period * part.bins) * part.period / part.bins
        )
    return numpy(getattr(part, "changes", getattr(part, "times", torch.zeros(0))))


def sequences(model, events):
    """Each sequence's times, types, strengths, start and end."""
    strengths = np.ones(len(events))
    if (impact := model.impact) is not None:
        marks, slope = numpy(events.marks[impact.name]), impact.slope.item()
        is_power = impact.family == "power"
        strengths = (
            (marks / impact.reference) ** slope
            if is_power
            else np.exp(slope * (marks - impact.reference))
        )
    for s, (first, last) in enumerate(itertools.pairwise(events.offsets.tolist())):
        own = (numpy(events.times), numpy(events.types), strengths)
        yield *(x[first:last] for x in own), events.starts[s].item(), events.ends[s].item()


def linear_part(model, times, types, strengths, at, law=None):
    """[len(at), D], the intensity before any link, by a loop over the events."""
    weights, law = numpy(model.adjacency.values), law or distribution(model.kernel)
    total = baseline(model, at)
    for time, source, strength in zip(times, types, strengths, strict=True):
        if (after := at > time).any():
            values = weights * law.pdf(at[after, None, None, None] - time)
            total[after] += strength * values[:, :, source].sum(-1)
    return total


def intensity(model, *arguments):
    total = linear_part(model, *arguments)
    return total.clip(min=0) if model.link else total


def quadrature(cuts):
    """The tanh-sinh rule between the cuts, which copes with a singularity at each of them."""
    steps = np.arange(-26, 27) / 8
    places = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.pi / 8 * np.cosh(steps) * places * (1 - places)
    lengths = np.diff(cuts)[:, None]
    return (cuts[:-1, None] + lengths * places).ravel(), (lengths * weights).ravel()


def smooth_pieces(model, law, times, types, strengths, start, end):
    """Cuts between which the intensity is smooth."""
    kinks = times[:, None] + np.append(0, law.kinks)
    cuts = [kinks.ravel(), baseline_changes(model, start, end), np.arange(start, end, 0.5), [end]]
    cuts = np.unique(np.concatenate(cuts).clip(start, end))
    if not model.link or len(cuts) < 2:
        return cuts

    def at(times_):
        return linear_part(model, times, types, strengths, np.atleast_1d(times_), law)

    grid = cuts[:-1, None] + np.diff(cuts)[:, None] * np.linspace(1e-9, 1 - 1e-9, 60)
    signs = at(grid.ravel()).reshape(*grid.shape, -1) > 0
    zeros = [
        optimize.brentq(lambda t, i=i: at(t)[0, i], grid[n, m], grid[n, m + 1], xtol=1e-10)
        for n, m, i in zip(*np.nonzero(signs[:, 1:] != signs[:, :-1]), strict=True)
    ]
    return np.union1d(cuts, zeros)


def losses(model, events):
    """The log-likelihood, the LSE and the compensator, by quadrature between the events."""
    law, compensator = distribution(model.kernel), []
    log_likelihood = squares = duration = 0.0
    for times, types, strengths, start, end in sequences(model, events):
        scored, data = times >= start, (times, types, strengths)
        own = intensity(model, *data, times[scored], law)[np.arange(scored.sum()), types[scored]]
        nodes, measure = quadrature(smooth_pieces(model, law, *data, start, end))
        values = intensity(model, *data, nodes, law)
        log_likelihood += np.log(own).sum() - measure @ values.sum(1)
        squares += measure @ (values**2).sum(1) - 2 * own.sum()
        duration += end - start
        compensator += [
            measure @ (values[:, i] * (nodes < t)) for t, i in zip(times, types, strict=True)
        ]
    return log_likelihood, squares / duration, np.array(compensator)
