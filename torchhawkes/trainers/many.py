"""Many fits at once, on all cores."""

import copy
import dataclasses
import multiprocessing
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

from torchhawkes.core.checks import whole_number
from torchhawkes.data import Counts, Events
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.fitting import fit
from torchhawkes.trainers.results import ConvergenceWarning, FitResult

Result = TypeVar("Result")

WORTH_FORKING = 0.3  # seconds of work
_task: Callable[[int], Any]  # in a worker


def fit_many(
    model: Hawkes,
    datasets: Sequence[Events | Counts],
    trainer: Trainer | None = None,
    penalty: Penalty | None = None,
    workers: int | None = None,
) -> list[FitResult]:
    """Fit a copy of one model to each of many data sets, on all cores.

    Each fit is the one that `fit` would make. One warning counts those that did not converge.

    Args:
        model: The model, which stays as it is.
        datasets: The data for each fit.
        trainer: The estimator, as in `fit`. By default `fit` chooses one.
        penalty: One of `penalties`, for every fit.
        workers: The most processes to use. By default ``torch.get_num_threads()``. On a GPU, or
            outside Linux, the fits run in turn.

    Returns:
        A `FitResult` for each data set, in their order.

    Example:
        >>> truth = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> results = th.fit_many(th.Hawkes(1), [truth.simulate(500, seed) for seed in range(3)])
        >>> [result.converged for result in results]
        [True, True, True]
    """
    if not isinstance(datasets, Sequence):
        raise ValueError(f"datasets is a {type(datasets).__name__}. Pass a list of events.")

    def one(number: int) -> FitResult:  # as a state, since a user's part may not pickle
        try:
            result = quietly(model, datasets[number], trainer, penalty)
        except ValueError as error:
            raise ValueError(f"datasets[{number}]: {error}") from error
        return dataclasses.replace(result, model=result.model.state_dict())

    results = []
    for result in on_all_cores(one, len(datasets), "Fitting", workers):
        own = copy.deepcopy(model)
        own.load_state_dict(result.model)
        results.append(dataclasses.replace(result, model=own))
    if failed := [number for number, result in enumerate(results) if not result.converged]:
        warnings.warn(
            f"{len(failed)} of the {len(results)} fits did not converge. The first is that of "
            f"datasets[{failed[0]}]: {results[failed[0]].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return results


def quietly(
    model: Hawkes, events: Any, trainer: Trainer | None, penalty: Penalty | None = None
) -> FitResult:
    """`fit` for a copy of the model and of the trainer, with no warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(copy.deepcopy(model), events, copy.deepcopy(trainer), penalty)


def on_all_cores(
    task: Callable[[int], Result], count: int, name: str, workers: int | None = None
) -> list[Result]:
    """``task(0)``, ``task(1)`` and so on, with a progress bar. The results must pickle.

    A small fit spends its time in Python, where threads would wait for each other. So the workers
    are forked: they need no imports, and share the task and its compiled code.
    """
    workers = whole_number("workers", torch.get_num_threads() if workers is None else workers)
    return list(progress(_results(task, count, workers), name, total=count))


def _results(task: Callable[[int], Result], count: int, workers: int) -> Iterator[Result]:
    for done in range(count):
        began = time.perf_counter()
        yield task(done)
        each, rest = time.perf_counter() - began, range(done + 1, count)
        # The first task's time includes loading the compiled code.
        if (
            done
            and min(workers, len(rest)) > 1
            and each * len(rest) > WORTH_FORKING
            and _can_fork()
        ):
            yield from _forked(task, rest, min(workers, len(rest)), int(0.05 / each) + 1)
            return


def _can_fork() -> bool:
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    is_busy = torch.cuda.is_initialized() or multiprocessing.current_process().daemon
    return sys.platform == "linux" and not (is_distributed or is_busy)


def _forked(task: Any, numbers: range, workers: int, together: int) -> Iterator[Any]:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _adopt, (task,))
    try:
        with warnings.catch_warnings():  # of torch's idle threads, which the workers never use
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            pending = pool.map(_run, numbers, chunksize=together)
        # They come from our own workers. As tensors, each would hold a file open.
        yield from map(pickle.loads, pending)
    finally:
        pool.shutdown(cancel_futures=True)


def _adopt(task: Any) -> None:
    global _task
    _task = task
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork


def _run(number: int) -> bytes:
    return pickle.dumps(_task(number))
