"""The neural layer: its speed beside plain torch, and its scores. Each function returns a row."""

import contextlib
import functools
import io
import json
import tempfile
from pathlib import Path
from typing import Any

import torch

import torchhawkes as th
from benchmarks import gap_laws, plain
from benchmarks.timing import Row, duration, peak_megabytes, race
from torchhawkes.cli import main, splits

SIZE, LENGTH, TYPES, COMPONENTS = 64, 1024, 16, 4
FACTORED: dict[str, Any] = {
    "none": {},
    "bins": {"bins": 64},
    "bins and resolution": {"bins": 64, "resolution": 0.01},
}
WAYS = {
    "a loop over events": plain.by_steps,
    "pairs in chunks of 8": functools.partial(plain.by_chunks, size=8),
    **{f"strides of {n}": functools.partial(plain.by_strides, size=n) for n in (16, 32, 64)},
}


def layer(precision: str, validate: bool, device: str) -> Row:
    """The log-likelihood and its gradients in the times and in parameters for each event."""
    generator, dtype = torch.Generator().manual_seed(0), getattr(torch, precision)
    shapes = [(LENGTH + 1, TYPES), (LENGTH, TYPES, COMPONENTS), (LENGTH, COMPONENTS)]
    rates = [0.1 + torch.rand(SIZE, *shape, generator=generator, dtype=dtype) for shape in shapes]
    times = torch.rand(SIZE, LENGTH, generator=generator, dtype=torch.float64).cumsum(1)
    types = torch.randint(TYPES, times.shape, generator=generator)
    times, types, *rates = (x.to(device) for x in (times, types, *rates))
    leaves = [x.requires_grad_() for x in (times, *rates)]

    def step(function: Any) -> tuple[torch.Tensor, ...]:
        values = function(times, types, *rates)
        return values.detach(), *torch.autograd.grad(values.sum(), leaves)

    ours = functools.partial(
        step, functools.partial(th.functional.log_likelihood, validate=validate)
    )
    others = [functools.partial(step, function) for function in WAYS.values()]
    pairs = [pair for other in others for pair in zip(ours(), other(), strict=True)]
    error = max(((a - b).abs().max() / b.abs().max()).item() for a, b in pairs)
    fused, *spent = race(ours, *others, rounds=9)
    gradients = sum(x.nbytes for x in leaves) / 1e6
    own, *used = (peak_megabytes(call) - gradients for call in (ours, *others))
    return {
        "Precision": precision,
        "Checks": "on" if validate else "off",
        "torchhawkes": duration(fused),
        "Plain torch": f"{duration(min(spent))} ({list(WAYS)[spent.index(min(spent))]})",
        "Times faster": f"{min(spent) / fused:.1f}",
        "Extra memory": f"{own:.0f} / {min(used):.0f} MB",
        "Gradients": f"{gradients:.0f} MB",
        "Largest difference": f"{error:.0e}",
    }


def many_types(name: str, device: str) -> Row:
    """A factored head with 5,000 types, beside the linear layer and cross-entropy of any model."""
    torch.manual_seed(0)
    hidden = torch.randn(16, 64, 64, device=device, requires_grad=True)
    times = torch.empty(16, 64, dtype=torch.float64, device=device).exponential_().cumsum(1)
    types, linear = (
        torch.randint(5000, (16, 64), device=device),
        torch.nn.Linear(64, 5000).to(device),
    )
    head = th.nn.HawkesHead(64, 5000, factored=True, **FACTORED[name]).to(device)

    def ours() -> None:
        torch.autograd.grad(head(hidden, times, types), [hidden, *head.parameters()])

    def usual() -> None:
        loss = torch.nn.functional.cross_entropy(linear(hidden).flatten(0, 1), types.flatten())
        torch.autograd.grad(loss, [hidden, *linear.parameters()])

    race(ours, usual, rounds=1)
    own, other = race(ours, usual, rounds=9)
    return {
        "Further options": name,
        "Factored head": duration(own),
        "Linear and cross-entropy": duration(other),
        "Ratio": f"{own / other:.2f}",
    }


def summary_in(folder: str, *overrides: str) -> dict[str, Any]:
    """That of ``torchhawkes fit``."""
    quiet = ("report=false", "trainer.enable_progress_bar=false")
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["fit", *overrides, f"out={folder}", *quiet]):
            raise RuntimeError(f"The fit with {overrides} failed.")
    return json.loads(Path(folder, "summary.json").read_text())


def _gru_score(events: th.Events, seed: int, *overrides: str) -> float:
    """The log-likelihood per event on a fifth of the sequences, after training on the others."""
    with tempfile.TemporaryDirectory() as folder:
        th.write_table(th.event_table(events), path := Path(folder, "events.csv"))
        columns = (f"data.path={path}", "data.type=type", "data.sequence=sequence")
        summary = summary_in(folder, "experiment=gru", f"seed={seed}", *columns, *overrides)
    return summary["test"]["log_likelihood_per_event"]


def shortfall(law: str, seed: int, *overrides: str) -> float:
    """By how many nats an event ``experiment=gru`` is below the truth, on the test split."""
    events = gap_laws.simulate(law, seed=seed)[0]
    test = splits.for_a_network(events, None, 0)[2]
    truth = test.marks["truth"].sum().item() / (len(test) - test.num_sequences)
    return truth - _gru_score(events, seed, *overrides)


def awkward_gaps(law: str) -> Row:
    return {
        "Gaps": law,
        "Defaults": ", ".join(f"{shortfall(law, seed):.3f}" for seed in (1, 2)),
        "With head.bins=0": f"{shortfall(law, 1, 'head.bins=0'):.3f}",
    }


def taobao_splits(data: Path) -> Row:
    """How the training file differs from the test file, and the score within the test file."""
    row: Row = {}
    for split in ("train", "test"):
        events = th.read_easytpp(data / "taobao", split)
        gaps = events.times.diff()[events.sequence_ids.diff() == 0]
        outside = ((gaps < 0.001) | (gaps > 1)).double().mean()
        row[f"Gaps outside 0.001 to 1, {split}"] = f"{outside:.1%}"
    return row | {"Trained within the test file": f"{_gru_score(events, 0):.2f}"}
