"""Reading in a forked process, such as a DataLoader's worker.

polars' threads do not survive a fork, so it would wait for them forever. Where the parent had
loaded it, a fresh interpreter does the reading instead. It serves until the forked process ends.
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

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _State:
    is_stranded = False
    helper: Any = None


def _note_the_fork() -> None:
    _State.is_stranded, _State.helper = "polars" in sys.modules, None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_the_fork)


def fork_safe(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function at the top of its module, whose arguments and result can be pickled."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not _State.is_stranded:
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
    if _State.helper is None:
        command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
        paths = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        _State.helper = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=paths
        )
    helper, _State.helper = _State.helper, None  # an interrupted exchange cannot be taken up again
    try:
        helper.stdin.write(request)
        helper.stdin.flush()
        answer = pickle.load(helper.stdout)
    except (EOFError, BrokenPipeError):
        raise OSError("The process that was reading the file has ended. Is memory short?") from None
    _State.helper = helper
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
