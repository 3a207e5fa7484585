"""The words of a command, made ready for Hydra."""

import argparse
import contextlib
import re
from collections.abc import Iterator
from unittest import mock

# Hydra would read out=2024_01 as the number 202401, and refuse the spaces in a format.
_TEXT_KEYS = re.compile(
    r"\+{0,2}(out|run|start_from|\w+\.(path|windows|sheet|format|where|resume))"
)
_COLUMN_KEYS = re.compile(r"\+{0,2}data\.(time|type|sequence|counts|stop|conversion|start|end)")
_NOT_A_POSITION = re.compile(r"\d+(_\d+)+|0\d+")
_A_VALUE = re.compile(r"[-+]?([\d_.]+(e[-+]?[\d_]+)?|inf|nan)|true|false", re.I)
_CONFIG_FLAG = re.compile(r"--config-(dir|name|path)|-c[dnp]")
# A config of the user's, such as a run's config.yaml, may lack these.
_FOLDERS = {
    "hydra.run.dir": "${out}",
    "hydra.sweep.dir": "${out}",
    "hydra.sweep.subdir": "${hydra.job.num}",
    "hydra.output_subdir": "null",
    "++hydra.callbacks.sweep._target_": "torchhawkes.cli.launching.NoteFolder",
}


def prepared(words: list[str]) -> list[str]:
    """Names stay as they were typed, and ``out`` holds whichever config is used."""
    is_sweep = bool({"-m", "--multirun"} & set(words))
    flags, keys = _sorted_out(words)
    keys = [_as_typed(word, is_sweep) for word in keys]
    given = {word.split("=")[0].lstrip("+") for word in keys}
    if "out" in given and any(map(_CONFIG_FLAG.match, flags)):
        keys = [re.sub(r"^\+*out=", "++out=", word) for word in keys]
        keys += [f"{key}={value}" for key, value in _FOLDERS.items() if key not in given]
    return [*keys, *flags]  # Hydra refuses a flag between two keys


def flags_among(words: list[str]) -> list[str]:
    """Those that one run of a sweep needs too, such as the name of its config."""
    return [word for word in _sorted_out(words)[0] if word not in ("-m", "--multirun")]


def _sorted_out(words: list[str]) -> tuple[list[str], list[str]]:
    flags, keys = list[str](), list[str]()
    for before, word in zip(["", *words], words, strict=False):
        is_key = re.match(r"~|[^-].*=", word) and not _CONFIG_FLAG.fullmatch(before)
        (keys if is_key else flags).append(word)
    return flags, keys


def key_values(words: list[str], **defaults: str) -> dict[str, str]:
    """The ``key=value`` words of a command that is too small to need Hydra."""
    given = {key.lstrip("-"): value for key, _, value in (word.partition("=") for word in words)}
    if wrong := [key for key, value in given.items() if key not in defaults or not value]:
        known = " or ".join(f"{key}={value}" for key, value in defaults.items())
        raise ValueError(f"{wrong[0]!r} is not understood. Give words such as {known}.")
    return defaults | given


def _as_typed(word: str, is_sweep: bool) -> str:
    key, _, value = word.partition("=")
    is_text = _TEXT_KEYS.fullmatch(key) or (
        _COLUMN_KEYS.fullmatch(key) and _NOT_A_POSITION.fullmatch(value)
    )
    if not is_text or value in ("", "null") or value[0] in "'\"[" or "\\" in value:
        return word
    if is_sweep and key != "out":
        is_plain = not re.search(r"[(\['\"]", value)
        return f"{key}={','.join(map(quoted, value.split(',')))}" if is_plain else word
    return f"{key}={quoted(value)}"


def quoted(text: str) -> str:
    """Plain paths stay bare, since a sweep's records hold the words that it was run with."""
    is_bare = re.fullmatch(r"[\w./-]+", text) and not _A_VALUE.fullmatch(text)
    return text if is_bare else "'" + text.replace("'", r"\'") + "'"


@contextlib.contextmanager
def lenient_argparse() -> Iterator[None]:
    """From Python 3.14 it demands that all help is text, and one of Hydra's is not."""
    with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
        yield
