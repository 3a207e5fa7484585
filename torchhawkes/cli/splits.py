"""The parts of the data that are held out, and the score by which all kinds of run compare."""

import copy
from pathlib import Path
from typing import Any

import torch

import torchhawkes as th
from torchhawkes.data.observations import recorded
from torchhawkes.data.store.store_files import is_store


def is_easytpp(path: object, options: dict[str, Any]) -> bool:
    """Whether a neural model's ``path`` names EasyTPP's files, which have splits of their own."""
    is_json = str(path).endswith(".json") and options.get("sequence") is None
    return is_json or is_easytpp_alone(path)


def is_easytpp_alone(path: object) -> bool:
    """Whether ``path`` can be nothing else."""
    is_folder = bool(path) and Path(str(path)).expanduser().is_dir() and not is_store(str(path))
    return is_folder or str(path).endswith(".pkl")


def in_three(data: Any, dev: float | None, test: float | None, seed: int) -> tuple[Any, Any, Any]:
    """The training data, and those shares or None. In time, the test comes last."""
    if not (dev or 0) + (test or 0) < 1:
        raise ValueError(f"The shares {dev} and {test} leave nothing to train on.")
    rest, tested = data.split(test, seed) if test else (data, None)
    train, validated = rest.split(dev / (1 - (test or 0)), seed) if dev else (rest, None)
    return train, validated, tested


def for_a_network(events: "th.Events", held_out: float | None, seed: int) -> tuple[Any, Any, Any]:
    """70%, 10% and 20%. With ``held_out``, the dev split is what any other model holds out."""
    if held_out is None:
        return in_three(events, 0.1, 0.2, seed)
    train, test, dev = in_three(events, 0.1, held_out, seed)
    return train, dev, test


def held_out(
    model: Any, data: Any, config: Any, trainer: Any, penalty: Any = None
) -> dict[str, Any]:
    """The `objective` of a copy of ``model``, after a fit to the rest of the data."""
    model, seed, path = copy.deepcopy(model), config.split_seed, config.data.path
    if is_easytpp_alone(path):
        train, dev = data, th.read_easytpp(path, "dev").with_types(data.type_names).to(data.device)
    else:
        train, dev = model.comparable(recorded(data), seed).split(config.held_out, seed)
    th.fit(model, train, trainer, penalty)
    is_apart = isinstance(dev, th.Events) and bool(dev.scored.all())
    dev = after_first(dev) if is_apart and path is not None else dev
    with torch.no_grad():
        total, scored = model.log_likelihood(dev).item(), model.observed(dev)
    return objective(-total / max(1, scored.num_scored), scored, model.outcome)


def after_first(events: "th.Events") -> "th.Events":
    """Each sequence from its first event on, without it, as a neural model scores a file."""
    later = events.after_roots()
    return later.replace(starts=later.starts.where(later.offsets.diff() > 0, later.ends))


def objective(nll: float, scored: Any, outcome: str) -> dict[str, Any]:
    """A summary's entries for an NLL per event. Only two of the same thing compare."""
    outcome, count = "counts" if scored.is_binned else outcome, scored.num_scored
    words = f"{outcome} of {count} events in a time of {scored.duration:.6g}"
    return {"held_out": nll, "held_out_of": words}
