"""The MM and variational trainers. Each function returns one row of a table."""

import resource
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, race, seconds
from torchhawkes.kernels import Exponential
from torchhawkes.models.adjacency import Community, LowRank, Sparse
from torchhawkes.studies import scenarios

SLOT = 20  # seconds, the resolution of the school's contacts
SCHOOL = [
    ("contacts", "learned"),
    ("contacts, spread", "learned"),
    ("contacts, spread", "10 s and 400 s"),
    ("beginnings, spread", "10 s"),
    *(("changes, spread", k) for k in ("learned", "10 s", "10 s and 400 s", "two, learned")),
]


def against_adm4(size: float, device: str) -> Row:
    """Ten types with the decay fixed. Both results are scored by our own loss."""
    from tick.hawkes import HawkesADM4

    events = processes.simulate(processes.exponential(10), size)
    by_type = [events.times[events.types == i].numpy() for i in range(10)]
    peer = HawkesADM4(
        processes.DECAY, C=1e12, max_iter=50, tol=1e-30, n_threads=torch.get_num_threads()
    )

    def ours(iterations: int = 5000) -> th.FitResult:
        model = th.Hawkes(10, Exponential(processes.DECAY, learn=False)).to(device)
        return th.trainers.MM(iterations, progress=False).run(model, events.replace().to(device))

    theirs = seconds(lambda: peer.fit(by_type, end_times=events.end))
    found = th.Hawkes(10, Exponential(processes.DECAY), peer.baseline, peer.adjacency)
    target, history = th.losses.NLL()(found, events).item(), ours().history
    needed = next(n for n, loss in enumerate(history) if loss <= target)
    reached, whole = race(lambda: ours(needed), ours, rounds=3)
    return {
        "ADM4": duration(theirs),
        "Its NLL above the optimum": f"{target - history[-1]:.0e}",
        "MM to that NLL": f"{duration(reached)}, {needed} iterations",
        "Times sooner": f"{theirs / reached:.0f}",
        "MM to the optimum": f"{duration(whole)}, {len(history) - 1} iterations",
    }


def scenario(name: str, seed: int) -> Row:
    """NetCodec / the dense maximum likelihood, at 500 types and 10 groups."""
    truth = getattr(scenarios, name)(seed=seed)
    events, fresh = truth.simulate(1e6, seed), truth.simulate(1e6, seed + 100)
    models = [th.Hawkes(500, adjacency=Community(10)), th.Hawkes(500)]
    for model, trainer in zip(models, (th.trainers.Variational, th.trainers.MM), strict=True):
        th.fit(model, events, trainer(progress=False))
    scores = [th.metrics.predictive_likelihood(model, fresh) for model in (*models, truth)]
    matrices = [model.branching_matrix() for model in (*models, truth)]
    return {
        "Scenario": name,
        "Seed": seed,
        "Held-out": f"{scores[0]:.3f} / {scores[1]:.3f}",
        "The truth's": f"{scores[2]:.3f}",
        "Relative error": " / ".join(f"{th.metrics.relative_error(m, truth):.2f}" for m in models),
        "Rank correlation": " / ".join(
            f"{th.metrics.rank_correlation(m, matrices[2]):.2f}" for m in matrices[:2]
        ),
        "NMI": f"{th.metrics.nmi(models[0].adjacency.labels, truth.adjacency.labels):.3f}",
    }


def many_types(kind: str, size: float) -> Row:
    """40,000 types. The memory is the whole process's, with the simulation and torch in it."""
    count, rng = 40_000, np.random.default_rng(0)
    if kind == "sparse":
        sources = np.arange(count)[:, None] + rng.choice(count, 10, replace=False)
        edges = np.stack([np.repeat(np.arange(count), 10), sources.ravel() % count], 1)
        true, blank = Sparse(edges, rng.uniform(0, 0.1, len(edges))), Sparse(edges)
    else:
        factor = np.eye(10)[rng.integers(10, size=count)] * rng.uniform(0.5, 1.5, (count, 1))
        true, blank = LowRank(10, factor / factor.sum(0), 0.5 * factor), LowRank(10)
    truth, end = th.Hawkes(count, Exponential(1.0), 5 / count, true), size / 2
    events, model = truth.simulate(end), th.Hawkes(count, adjacency=blank)
    start = time.perf_counter()
    result = th.fit(model, events, th.trainers.MM(progress=False))
    spent = time.perf_counter() - start
    return {
        "Adjacency": f"{kind}, {blank.extra_repr()}",
        "Events": f"{len(events):,}",
        "Fit": f"{spent:.0f} s. {result.message}",
        "Peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB",
        "Decay": f"{model.kernel.decay.item():.3f}",
        "Radius / the truth's": f"{model.spectral_radius():.3f} / {truth.spectral_radius():.3f}",
        "Score / the truth's": " / ".join(
            f"{-th.losses.NLL()(m, events).item():.3f}" for m in (model, truth)
        ),
    }


def school(folder: Path, kind: str, kernel: str) -> Row:
    """Nine groups from when each pupil is in any contact. The classes serve only for the score."""
    table = pl.read_csv(folder / "school_contacts.csv.gz", separator=" ", has_header=False)
    times, pupils, classes = (
        np.concatenate([table[:, c] for c in pair]) for pair in ((0, 0), (1, 2), (3, 4))
    )
    _, firsts, pupils = np.unique(pupils, return_index=True, return_inverse=True)
    keys = np.unique(pupils * 2**32 + times // SLOT)
    begin, finish = keys[~np.isin(keys - 1, keys)], keys[~np.isin(keys + 1, keys)] + 1
    parts = {"contacts": [keys], "beginnings": [begin], "changes": [begin, finish]}[
        kind.split(",")[0]
    ]
    types, slots = np.divmod(np.concatenate(parts), 2**32)
    offsets = np.random.default_rng(0).random(len(slots)) * ("spread" in kind)
    sequences = 2 * (slots * SLOT // 86_400) + (np.arange(len(slots)) >= len(parts[0]))
    events = th.Events(SLOT * (slots + offsets), types, start=None, sequences=sequences)
    fixed = {"10 s": [0.1], "10 s and 400 s": [0.1, 1 / 400]}.get(kernel)
    shape = (
        Exponential(fixed, learn=False) if fixed else Exponential(components=1 + ("two" in kernel))
    )
    model = th.Hawkes(events.num_types, shape, adjacency=Community(9))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ExplosionWarning)
        result = th.fit(model, events, th.trainers.Variational(progress=False))
    return {
        "Events": f"{kind} ({len(events):,})",
        "Time scales": kernel
        if fixed
        else " and ".join(f"{1 / b:.0f} s" for b in model.kernel.decay) + ", learned",
        "Bound per event": f"{-result.history[-1]:.3f}"
        + ("" if result.converged else ", not converged"),
        "NMI": f"{th.metrics.nmi(model.adjacency.labels, classes[firsts].astype(str)):.2f}",
    }
