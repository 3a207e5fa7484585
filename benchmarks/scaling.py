"""Stores, several workers, threads, and growth with the number of events."""

import contextlib
import multiprocessing
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import polars as pl
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, peak_megabytes, race, seconds
from torchhawkes.core.parameters import learned
from torchhawkes.kernels import RKHS
from torchhawkes.optim.admm import consensus

TYPES, CHUNK = 10, 5e6
WORK = ("convert", "LBFGS", "MM", "RKHS", "Lightning")


def stores(size: float) -> list[Row]:
    """Ten types in one sequence, at ``size`` and ten times that. Each step has a new process."""
    found = []
    for count in (size, 10 * size):
        with tempfile.TemporaryDirectory() as folder:
            _write_csv(Path(folder, "events.csv"), count)
            found.append([_apart(_on_store, name, Path(folder)) for name in WORK])
    return [
        {
            "Work": name,
            f"{size:.0e} events": duration(small[0]),
            f"{10 * size:.0e} events": duration(large[0]),
            "Ratio per event": f"{large[0] / small[0] / 10:.2f}",
            "Anonymous memory": f"{small[1]:.0f} and {large[1]:.0f} MB",
            "Error in the weights": large[2],
        }
        for name, small, large in zip(WORK, *found, strict=True)
    ]


def _write_csv(path: Path, size: float) -> None:
    model, chunks = processes.exponential(TYPES), max(1, round(size / CHUNK))
    length = processes.horizon(model, size / chunks)
    with path.open("wb") as file:
        for number in range(chunks):
            own = model.simulate(length, number)
            frame = pl.DataFrame(
                {"time": own.times.numpy() + number * length, "type": own.types.numpy()}
            )
            frame.write_csv(file, include_header=number == 0)


def _on_store(name: str, folder: Path) -> tuple[float, float, str]:
    def fit(data: Any) -> th.Hawkes:
        shown = {"enable_progress_bar" if name == "Lightning" else "progress": False}
        model = th.Hawkes(TYPES, RKHS(8.0) if name == "RKHS" else None)
        return th.fit(model, data, getattr(th.trainers, name)(**shown)).model

    with _anonymous_peak() as peak:
        if name == "convert":
            taken = seconds(
                lambda: th.convert(folder / "events.csv", folder / "store", type="type")
            )
            return taken, peak(), ""
        truth, fitted = processes.exponential(TYPES), []
        if name != "Lightning":
            fit(processes.simulate(truth, 2000))  # to compile
        taken = seconds(lambda: fitted.append(fit(th.Store(folder / "store"))))
        error = (fitted[0].branching_matrix() - truth.branching_matrix()).abs().max()
        return taken, peak(), f"{error:.4f}"


@contextlib.contextmanager
def _anonymous_peak() -> Iterator[Callable[[], float]]:
    """The whole process's, in MB, looked at every 5 ms."""
    seen, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            status = Path("/proc/self/status").read_text()
            seen[0] = max(seen[0], int(re.findall(r"RssAnon:\s+(\d+)", status)[0]))

    threading.Thread(target=watch).start()
    try:
        yield lambda: seen[0] * 1024 / 1e6
    finally:
        done.set()


def _apart(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def rounds(num_types: int, topology: str, size: float, workers: int = 4) -> Row:
    """ADMM in real processes with one thread each, on spans of one sequence."""
    events = processes.simulate(processes.exponential(num_types), size)
    best = th.fit(th.Hawkes(num_types), events, th.trainers.LBFGS(progress=False)).model
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(workers, context) as pool:
        th.Store.write(events, path := Path(folder, "store"))
        jobs = [pool.submit(_worker, path, topology, n, workers, port) for n in range(workers)]
        counts, passes, sent, weights = zip(*(job.result() for job in jobs), strict=True)
    error = (torch.tensor(weights[0]) - best.branching_matrix()).abs().max()
    return {
        "D": num_types,
        "Parameters": sum(part.raw.numel() for part in learned(best).values()),
        "Topology": topology,
        "Rounds": counts[0],
        "Passes in a round": f"{max(passes) / counts[0]:.1f}",
        "Most bytes sent in a round": f"{max(sent):,.0f}",
        "From LBFGS": f"{error:.0e}",
    }


def _worker(path: Path, topology: str, rank: int, workers: int, port: int) -> tuple[Any, ...]:
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    os.environ.update(
        {n: str(x) for n, x in {**place, "RANK": rank, "WORLD_SIZE": workers}.items()}
    )
    torch.set_num_threads(1)
    solutions, passes, run = [], [], consensus.Consensus.run

    class Counted(th.losses.NLL):
        def total(self, model: th.Hawkes, events: th.Events) -> torch.Tensor:
            passes.append(1)
            return super().total(model, events)

    def noted(*arguments: Any) -> consensus.Solution:
        solutions.append(run(*arguments))
        return solutions[0]

    consensus.Consensus.run = noted
    shard = th.Store(path).shard(rank, workers)
    trainer = th.trainers.ADMM(Counted(), topology=topology, progress=False)
    weights = th.fit(th.Hawkes(shard.num_types), shard, trainer).model.branching_matrix()
    return (
        len(solutions[0].residuals),
        len(passes) / shard.num_pieces,
        solutions[0].sent,
        weights.tolist(),
    )


def _gradient(model: th.Hawkes, events: Any) -> None:
    torch.autograd.grad(model.log_likelihood(events), list(model.parameters()))


def store_pass(num_types: int, size: float) -> Row:
    """The NLL with its gradients, from memory and from a store in the page cache."""
    model = processes.exponential(num_types)
    events = processes.simulate(model, size)
    with tempfile.TemporaryDirectory() as folder:
        both = (events, th.Store.write(events, Path(folder, "store")))
        calls = [lambda data=data: _gradient(model, data) for data in both]
        times = [f"{1e9 * own / len(events):.1f} ns" for own in race(*calls, rounds=5)]
    return {"D": num_types, "From memory": times[0], "From a store": times[1]}


def threads(num_types: int, sequences: int, size: float) -> Row:
    """The NLL with its gradients on two threads and on one."""
    model = processes.exponential(num_types)
    events = model.simulate(processes.horizon(model, size / sequences), sequences=sequences)

    def on(count: int) -> torch.Tensor:
        torch.set_num_threads(count)
        value = model.log_likelihood(events)
        slopes = torch.autograd.grad(value, list(model.parameters()))
        return torch.cat([value[None], *(slope.flatten() for slope in slopes)]) / len(events)

    difference = (on(1) - on(2)).abs().max()
    one, two = race(lambda: on(1), lambda: on(2), rounds=9)
    return {
        "D": num_types,
        "Sequences": f"{sequences:,}",
        "One thread": duration(one),
        "Two": duration(two),
        "Times faster": f"{one / two:.2f}",
        "Difference per event": f"{difference:.0e}",
    }


def growth(work: str, size: float) -> Row:
    """Ten types, at ``size`` and ten times that. Memory counts the events themselves."""
    model = processes.exponential(TYPES)
    both = [processes.simulate(model, count) for count in (size, 10 * size)]
    task = {
        "likelihood": lambda events: _gradient(model, events),
        "fit": lambda events: th.fit(
            th.Hawkes(TYPES), events.replace(), th.trainers.Newton(progress=False)
        ),
        "simulation": lambda events: model.simulate(events.end),
    }[work]
    calls = [lambda events=events: task(events) for events in both]
    task(both[0].window(0, 1000))
    held = [16e-6 * len(events) * (work != "simulation") for events in both]
    memory = [own + peak_megabytes(call) for own, call in zip(held, calls, strict=True)]
    small, large = race(*calls, rounds=5)
    return {
        "Work": work,
        "Time": f"{duration(small)} and {duration(large)}",
        "Ratio": f"{large / small:.1f}",
        "Memory": f"{memory[0]:.0f} and {memory[1]:.0f} MB",
        "Its ratio": f"{memory[1] / memory[0]:.1f}",
    }


def start_up() -> list[Row]:
    """Seconds in a new process. In all rows but the last, compiled code is in the cache."""

    def spent(setup: str, work: str, rounds: int = 5) -> float:
        code = f"from time import time; {setup}; t = time(); {work}; print(time() - t)"
        runs = [subprocess.check_output([sys.executable, "-c", code]) for _ in range(rounds)]
        return statistics.median(float(run.split()[-1]) for run in runs)

    ready = "import torch, torchhawkes as th; events = th.Hawkes(1).simulate(500)"
    cases = {
        "`import torch`": ("pass", "import torch"),
        "Then `import torchhawkes`": ("import torch", "import torchhawkes"),
        "Or `Hawkes` and `fit` from it": ("import torch", "from torchhawkes import Hawkes, fit"),
        "The first small fit": (ready, "th.fit(th.Hawkes(1), events)"),
        "`torchhawkes --help`": ("pass", "from torchhawkes.cli import main; main(['--help'])"),
    }
    times = {name: spent(*case) for name, case in cases.items()}
    with tempfile.TemporaryDirectory() as empty:
        cold = f"import os; os.environ['NUMBA_CACHE_DIR'] = {empty!r}; {ready}"
        times["That fit with nothing compiled"] = spent(cold, cases["The first small fit"][1], 1)
    return [{"Step": name, "Time": duration(own)} for name, own in times.items()]


def command() -> Row:
    """A whole ``torchhawkes fit`` of 5,000 events in a new process, beside plain imports."""
    with tempfile.TemporaryDirectory() as folder:
        events = processes.simulate(processes.exponential(1), 5000)
        th.write_table(th.event_table(events), path := Path(folder, "events.csv"))
        words = ["fit", f"data.path={path}", f"out={folder}/run", "report=false", "overwrite=true"]
        codes = [
            f"from torchhawkes.cli import main; raise SystemExit(main({words}))",
            "import torch, lightning, hydra, numba",
        ]
        calls = [
            lambda code=code: subprocess.check_output([sys.executable, "-c", code])
            for code in codes
        ]
        ours, imports = race(*calls, rounds=5)
    return {
        "Command": duration(ours),
        "Imports": duration(imports),
        "Ratio": f"{ours / imports:.2f}",
    }
