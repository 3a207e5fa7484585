"""The data that a config names: a file, a store or a simulation."""

import os
from collections.abc import Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf

import torchhawkes as th
from torchhawkes.cli.configured import baseline_keys, build, plain
from torchhawkes.runtime.files import is_leader

READER_DEFAULTS: tuple[Any, ...] = (None, [], "time", "day", "count", "error")


def data(config: DictConfig) -> tuple[str | None, dict[str, Any], dict[str, Any]]:
    """The path, the other arguments of its reader, and what to simulate if there is no path."""
    options = plain(config.data)
    path, simulation = options.pop("path"), options.pop("simulate", None)
    if "conversion" in options:
        raise ValueError("This data is a log of clicks. Pass model=conversion.")
    stray = [key for key, value in options.items() if not _is_default(key, value)]
    if path is None and (simulation is None or stray):
        setting = f"data.{stray[0]} describes a file" if stray else "There is nothing to fit"
        raise ValueError(f"{setting}. Pass data.path=events.csv.")
    return None if path is None else str(path), options, simulation


def _is_default(key: str, value: Any) -> bool:
    return value in READER_DEFAULTS or (key in ("cut", "wide") and value is False)


def observed(config: DictConfig, fitted: Any = None) -> "tuple[Any, th.Hawkes | None]":
    """Events, a store or counts to suit any ``fitted`` model, and the truth if it is known."""
    path, options, simulation = data(config)
    found: Any
    if path is None:
        if config.cells.size is not None:
            raise ValueError("cells.size needs places. Pass data.path=quakes.csv.")
        found, truth = simulated(simulation, config.seed)
    else:
        impact, space = (build(config.model.get(part)) for part in ("impact", "space"))
        needed = [*(impact.names if impact else []), *([space.x, space.y] if space else [])]
        for key in baseline_keys(config):
            needed += _names(OmegaConf.select(config, f"{key}.covariates"))
        named = (config.model.get("mark"), (config.get("adjacency") or {}).get("name"))
        needed += [str(name) for name in named if name is not None]
        path, labelled = (
            path.replace("{rank}", str(rank())),
            list(impact.labels()) if impact else [],
        )
        found, truth = from_file(path, options, needed, config.cells, fitted, labelled), None
    if config.censor.width is not None:
        from torchhawkes.studies.censoring import censor

        found = censor(exact(found), config.censor.width, config.censor.share, config.seed)
    return found, truth


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else [str(name) for name in given or ()]


def events(config: DictConfig) -> "tuple[th.Events, th.Hawkes | None]":
    """As `observed`, for what needs exact times."""
    found, truth = observed(config)
    return exact(found), truth


def exact(found: Any) -> "th.Events":
    if not found.is_in_memory:
        raise ValueError("This needs events in memory. Pass the file in place of the store.")
    if isinstance(found, th.Counts):
        raise ValueError("This needs exact times. Leave out data=counts, resolution and censor.")
    return found


def simulated(simulation: dict[str, Any], seed: int) -> "tuple[th.Events, th.Hawkes]":
    truth = build(simulation["truth"])
    return truth.simulate(simulation["end"], seed, sequences=simulation["sequences"]), truth


def rank() -> int:
    """This process's, under torchrun."""
    return int(os.environ.get("RANK", 0))


def from_file(
    path: str,
    options: dict[str, Any],
    marks: list[str],
    cells: Any,
    fitted: Any = None,
    labelled: Sequence[str] = (),
) -> Any:
    """Events with these ``marks`` at least, a store, or `Counts` if times are binned or rounded.

    Those that are ``labelled`` are read as categories. A ``fitted`` model supplies both lists, the
    unit, the types and the origin.
    """
    from torchhawkes.cli import file_summary, splits
    from torchhawkes.cli.models import require_no_options
    from torchhawkes.data.store.store_files import is_store

    if is_store(path):
        require_no_options(path, _given(options, cells))
        return th.Store(path)
    if splits.is_easytpp_alone(path):
        return easytpp(path, "train", options, cells)
    if "book" in options:
        return th.read_lobster(path, **options)
    options = dict(options)
    if fitted is not None:
        marks, labelled = [*fitted.mark_names, *fitted.covariate_names], fitted.category_names
        options["unit"] = fitted.unit or options["unit"]
        if options["type"] is not None:
            options["type_names"] = fitted.type_names
        if (
            isinstance(fitted, th.Hawkes)
            and fitted.baseline.num_levels > 1
            and options.get("start", 0) is None
            and "counts" not in options
        ):
            options["start"] = fitted.origin
    if "counts" in options:
        return th.read_counts(path, **options)
    has_cells = cells and cells["size"] is not None
    rounding = options.pop("rounding", None) or "down"
    given = options["marks"] if isinstance(options["marks"], list) else [options["marks"]]
    if labelled:
        options["categories"] = list(dict.fromkeys([*_names(options.get("categories")), *labelled]))
        given, marks = ([x for x in own if x not in labelled] for own in (given, marks))
    needed = [*marks, *([cells["x"], cells["y"]] if has_cells else [])]
    lacking = [name for name in dict.fromkeys(needed) if name not in map(str, given)]
    options["marks"] = given + lacking
    if has_cells and options["type"] is not None:
        raise ValueError("cells.size makes the types. Leave out data.type.")
    read = _with_marks(path, options, given, lacking)
    found = read.events
    if is_leader():
        print(file_summary.line(read), flush=True)
    if has_cells:
        from torchhawkes.analysis.report.cells import as_types

        found = as_types(found, **cells)
    if not (found.is_coarse and (found.given_resolution or rounding != "down")):
        return found
    return th.Counts.from_rounded(found, found.resolution, rounding)


def easytpp(path: str, split: str, options: dict[str, Any], cells: Any = None) -> "th.Events":
    """One split of EasyTPP's files, to which no option of a table applies."""
    if name := next(
        (name for name, own in _given(options, cells).items() if own is not None), None
    ):
        raise ValueError(f"{path} has its own columns and windows. Leave out data.{name}.")
    return th.read_easytpp(path, split)


def _given(options: dict[str, Any], cells: Any) -> dict[str, Any]:
    """The options that differ from their defaults."""
    found = {name: own for name, own in options.items() if not _is_default(name, own)}
    return found | {"cells": cells and cells["size"]}


def _with_marks(path: str, options: dict[str, Any], given: list[Any], lacking: list[str]) -> Any:
    """In a file with no header, the ``given`` positions are the ``lacking`` marks, in order."""
    from torchhawkes.data.readers import reading

    if len(given) == len(lacking) and all(isinstance(key, int) for key in given) and given:
        by_position: dict[str, Any] = options | {"marks": given}
        read = reading.read(path, **by_position)
        if read.table.names is None:
            marks = {
                name: read.events.marks[str(key)] for name, key in zip(lacking, given, strict=True)
            }
            return read._replace(events=read.events.replace(marks=marks))
    return reading.read(path, **options)
