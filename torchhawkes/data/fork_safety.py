"""Reading and hashing in a forked process, such as a DataLoader's worker.

Where the parent had loaded polars, a fresh interpreter does the work instead. It serves until the
forked process ends.
"""

import functools
import importlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torchhawkes.runtime.forks import State

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_helpers: dict[int, Any] = {}  # by the process that started each


def fork_safe(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function at the top of its module, whose arguments and result can be pickled."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not State.is_stranded:
            return function(*arguments, **options)
        if any(
            type(own).__module__.startswith("polars") for own in (*arguments, *options.values())
        ):
            raise ValueError(
                "A polars frame cannot be used in a forked process. Pass a path, or start the "
                "workers with multiprocessing_context='spawn'."
            )
        request = (function.__module__, function.__name__, os.getcwd(), arguments, options)
        result, error, notices = _ask(pickle.dumps(request))
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
        if error is not None:
            raise error
        return result

    return call


def _ask(request: bytes) -> Any:
    # It is put back only at the end, since an interrupted exchange cannot be taken up again.
    if (helper := _helpers.pop(os.getpid(), None)) is None:
        command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
        paths = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=paths)
    try:
        helper.stdin.write(request)
        helper.stdin.flush()
        answer = pickle.load(helper.stdout)
    except (EOFError, BrokenPipeError):
        raise OSError("The process that runs polars has ended. Is memory short?") from None
    _helpers[os.getpid()] = helper
    return answer


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        module, name, folder, arguments, options = pickle.load(sys.stdin.buffer)
        result = error = None
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notices:
            try:
                os.chdir(folder)
                result = getattr(importlib.import_module(module), name)(*arguments, **options)
            except Exception as caught:
                error = caught
        pickle.dump((result, error, [own.message for own in notices]), answers)
        answers.flush()
