"""Every op checked against the reference, and whole jobs timed, on one device."""

import argparse
import functools
import gc
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torchhawkes as th
from benchmarks.timing import seconds
from torchhawkes.cli.doctor import examining
from torchhawkes.cli.doctor.cases import CASES
from torchhawkes.runtime.progress import progress

Work = Callable[[], object]
REPEATS, PATIENCE = 20, 2.0  # a job is timed so often, or for so many seconds
STEPS = 500


def truth(num_types: int, components: int = 1, lift: float = 0.0) -> th.Hawkes:
    """About five sources for each target, and a spectral radius of 0.7 before the ``lift``."""
    rng, size = np.random.default_rng(num_types), (num_types, num_types)
    weights = rng.random(size) * (rng.random(size) < 5 / num_types)
    weights = 0.7 * weights / np.abs(np.linalg.eigvals(weights)).max() + lift / num_types
    decays = [1.5] if components == 1 else np.geomspace(0.3, 8, components)
    return th.Hawkes(num_types, th.kernels.Exponential(decays), 0.3, weights)


class Jobs:
    """Each method prepares a job, and returns the work to time. Models are in float32."""

    def __init__(self, device: torch.device, size: float) -> None:
        self.device, self.size = device, size
        self.events = functools.lru_cache(1)(lambda *shape: self.simulation(*shape)())

    def placed(self, model: th.Hawkes) -> th.Hawkes:
        return model.to(self.device, torch.float32)

    def simulation(self, num_types: int, components: int = 1) -> Work:
        model = truth(num_types, components)
        end = self.size / th.stationary_rates(model).sum().item()
        return functools.partial(self.placed(model).simulate, end, max_events=int(4 * self.size))

    def likelihood(self, num_types: int, components: int = 1) -> Work:
        events = self.events(num_types, components)
        model, loss = self.placed(truth(num_types, components, 0.01)), th.losses.NLL()
        return lambda: torch.autograd.grad(loss(model, events), list(model.parameters()))

    def fit(self, num_types: int) -> Work:
        events = self.events(num_types, 1)
        return lambda: th.fit(self.placed(th.Hawkes(num_types)), events)

    def lightning(self) -> Work:
        events, kind = self.events(10, 1), "gpu" if self.device.type == "cuda" else "cpu"
        options = {"max_epochs": 1, "enable_progress_bar": False, "accelerator": kind}
        trainer = th.trainers.Lightning(learning_rate=0.05, steps_per_epoch=STEPS, **options)
        return lambda: th.fit(self.placed(th.Hawkes(10)), events, trainer)

    def layer(self, sequences: int, length: int, kind: str = "plain") -> Work:
        torch.manual_seed(0)
        length = max(2, round(length * min(1, self.size / 1e6)))
        times = torch.rand(sequences, length, dtype=torch.float64).cumsum(1).to(self.device)
        types = torch.randint(16, times.shape).to(self.device)
        hidden = torch.randn(*times.shape, 128, device=self.device, requires_grad=True)
        if kind == "linear":
            linear, entropy = torch.nn.Linear(128, 16).to(self.device), torch.nn.CrossEntropyLoss()
            return lambda: entropy(linear(hidden).flatten(0, 1), types.flatten()).backward()
        head = th.nn.HawkesHead(128, 16).to(self.device)
        if kind == "plain":
            return lambda: head(hidden, times, types).backward()
        compiled = torch.compile(head, mode="reduce-overhead")

        def step() -> None:
            head.zero_grad()
            compiled(hidden.detach().requires_grad_(), times, types, validate=False).backward()

        return step


def _job(method: Callable[..., Work], *arguments: object) -> Callable[[Jobs], Work]:
    return lambda jobs: method(jobs, *arguments)


JOBS = {  # those that keep no events come first, so that each peak of memory is the job's own
    "A linear layer with cross-entropy, 64 x 1,024": _job(Jobs.layer, 64, 1024, "linear"),
    "The head, 64 x 1,024 events of 16 types": _job(Jobs.layer, 64, 1024),
    "The head, 4 x 16,384 events": _job(Jobs.layer, 4, 16_384),
    "Simulation, D = 10": _job(Jobs.simulation, 10),
    "NLL and gradients, D = 1": _job(Jobs.likelihood, 1),
    "A default fit, D = 1": _job(Jobs.fit, 1),
    "NLL and gradients, D = 10": _job(Jobs.likelihood, 10),
    "A default fit, D = 10": _job(Jobs.fit, 10),
    f"A stratified Lightning fit of {STEPS} steps of Adam, D = 10": Jobs.lightning,
    "NLL and gradients, D = 100": _job(Jobs.likelihood, 100),
    "A default fit, D = 100": _job(Jobs.fit, 100),
    "NLL and gradients, D = 1,000, three exponentials": _job(Jobs.likelihood, 1000, 3),
    "The head, compiled, 64 x 1,024": _job(Jobs.layer, 64, 1024, "compiled"),
}


def busy_seconds(work: Work) -> float:
    """How long a GPU's programs and copies run. For the rest of a job it waits for the host."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        seconds(work)
    return sum(own.self_device_time_total for own in profile.key_averages()) / 1e6


def checks(device: torch.device) -> Iterator[tuple[str, ...]]:
    """A row for each op. Several processes share them, since compiling takes most of the time."""
    count, spawn = min(8, max(1, (os.cpu_count() or 1) // 2)), multiprocessing.get_context("spawn")
    check = functools.partial(examining.examine_one, device=device, timed_events=0)
    with ProcessPoolExecutor(count, spawn, torch.set_num_threads, (1,)) as pool:
        for name, errors, _, fault in progress(pool.map(check, CASES), "Ops", total=len(CASES)):
            cells = [*(f"{error:.0e}" for error in errors), "", ""][:2]
            yield name, *cells, f"FAILED: {fault}" if fault else "ok"


def timings(jobs: Jobs, deadline: float) -> Iterator[tuple[str, ...]]:
    """A row for each job: its median time once warm, the GPU's part, and its peak of memory."""
    for name, prepare in progress(JOBS.items(), "Jobs"):
        if time.monotonic() > deadline:
            yield name, "", "", "", "not run: out of time"
            continue
        try:
            work, times, busy, peak = prepare(jobs), list[float](), "", ""
            work()
            gc.collect()  # of the events of earlier jobs
            if is_gpu := jobs.device.type == "cuda":
                torch.cuda.reset_peak_memory_stats(jobs.device)
            while len(times) < REPEATS and sum(times) < PATIENCE:
                times.append(seconds(work))
            if is_gpu:
                peak = f"{torch.cuda.max_memory_allocated(jobs.device) / 1e6:,.0f}"
                busy = f"{1e3 * busy_seconds(work):,.2f}"
        except (ValueError, RuntimeError) as error:
            yield name, "", "", "", f"FAILED: {str(error).splitlines()[0]}"
        else:
            yield name, f"{1e3 * statistics.median(times):,.2f}", busy, peak, "ok"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--events", default=1e7, type=float)
    parser.add_argument("--minutes", default=7.0, type=float, help="after which no job starts")
    parser.add_argument("--out", default=Path("build/gpu.md"), type=Path)
    given = parser.parse_args(arguments)
    if given.device.type == "cuda":
        if not torch.cuda.is_available():
            parser.error("torch sees no GPU. Pass --device cpu --events 1e5 to try this without.")
        torch.cuda.set_device(given.device.index or 0)
        os.environ["TORCHHAWKES_BACKEND"] = "triton"  # so that no time is the CPU's by a fallback
    warnings.filterwarnings("ignore", "The fit did not converge. Training stopped")
    deadline, lines = time.monotonic() + 60 * given.minutes, list[str]()
    given.out.parent.mkdir(parents=True, exist_ok=True)

    def write(*more: str) -> None:  # at once, so that a run that is cut short keeps its rows
        lines.extend(more)
        given.out.write_text("\n".join([*lines, ""]), "utf-8")
        print(*more, sep="\n", flush=True)

    write(*(f"- {line}" for line in examining.setting(given.device)))
    tables = {
        ("Op", "Error in float64", "In float32", ""): checks(given.device),
        (f"Job, on {given.events:,.0f} events", "ms", "GPU busy, ms", "Peak MB", ""): timings(
            Jobs(given.device, given.events), deadline
        ),
    }
    for heading, rows in tables.items():
        write("", f"| {' | '.join(heading)} |", "|---" * len(heading) + "|")
        for row in rows:
            write(f"| {' | '.join(row)} |")
    return int(any("FAILED" in line for line in lines))


if __name__ == "__main__":
    sys.exit(main())
