import gzip
import json
import zipfile

import numpy as np
import pandas
import polars as pl
import pytest
from scipy.io import savemat

import torchhawkes as th

COLUMNS = {"time": [0.5, 1.25, 2.0], "type": [1, 0, 1]}
ROWS = [list(row) for row in zip(*COLUMNS.values(), strict=True)]
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]
LISTS = [[1.25], [0.5, 2.0]]
NAMED, PLACED = {"type": "type"}, {"time": 0, "type": 1}


def as_json(content):
    return lambda file: file.write(json.dumps(content, indent=1).encode())


def as_text(text):
    return lambda file: file.write(text.encode())


def cells(lists):
    return np.array([np.array(own) for own in lists], dtype=object)


@pytest.mark.parametrize(
    ("save", "options"),
    [
        (as_json(ROWS), PLACED),
        (as_json([list(COLUMNS), *ROWS]), NAMED),
        (as_json(RECORDS), NAMED),
        (as_json(COLUMNS), NAMED),
        (as_json({"count": 3, "events": RECORDS}), NAMED),
        (
            as_json({"bbox": [0, 1], "features": [{"id": 1, "properties": x} for x in RECORDS]}),
            NAMED,
        ),
        (as_json({"a": RECORDS[:1], "b": RECORDS}), NAMED | {"sheet": "b"}),
        (as_json(LISTS), {}),
        (as_json({"buy": LISTS[0], "sell": LISTS[1]}), {}),
        *(
            (as_text(pandas.DataFrame(COLUMNS).to_json(orient=x)), NAMED)
            for x in ("columns", "split", "index", "table")
        ),
        (as_text("\n".join(map(json.dumps, ROWS))), PLACED),
        (as_text("\n".join(json.dumps({"event": own}) for own in RECORDS)), NAMED),
        (as_text("1.25\n0.5 2.0\n"), {"rows": "types"}),
        (as_text("buy;1,25\nsell;0,5;2\n"), {"rows": "types"}),
        (as_text("time,0.5,1.25,2\ntype,1,0,1\n"), NAMED | {"rows": "columns"}),
        (lambda file: file.write(gzip.compress(json.dumps(ROWS).encode())), PLACED),
        (pl.DataFrame(COLUMNS).write_ipc, NAMED),
        (lambda file: pl.DataFrame(COLUMNS).write_ipc(file, compression="lz4"), NAMED),
        (pl.DataFrame(COLUMNS).write_ipc_stream, NAMED),
        (lambda file: np.save(file, np.array(ROWS, ">f4")), PLACED),
        (lambda file: np.save(file, np.array(ROWS).T), PLACED | {"rows": "columns"}),
        (lambda file: np.save(file, pandas.DataFrame(COLUMNS).to_records()), NAMED),
        (lambda file: np.savez_compressed(file, **COLUMNS, end=9.0), NAMED),
        (lambda file: np.savez(file, data=ROWS), PLACED),
        (lambda file: np.savez(file, *LISTS), {}),
        (lambda file: savemat(file, COLUMNS | {"note": "x"}, do_compression=True), NAMED),
        (lambda file: savemat(file, COLUMNS, oned_as="column", format="4"), NAMED),
        (lambda file: savemat(file, {"catalogue": COLUMNS}), NAMED),
        (lambda file: savemat(file, {"events": np.array(ROWS)}), PLACED),
        (lambda file: savemat(file, {"spikes": cells(LISTS)}), {}),
    ],
)
def test_the_same_events_in_every_container(tmp_path, save, options):
    with (path := tmp_path / "events.mat").open("wb") as file:
        save(file)
    for events in (
        th.read_events(path, **options),
        th.convert(path, tmp_path / "s", **options).load(),
    ):
        assert (events.times.tolist(), events.types.tolist()) == tuple(COLUMNS.values())


def test_single_columns(write, tmp_path):
    np.save(tmp_path / "a.npy", np.array(["2024-01-01", "2024-01-03"], "M8[D]"))
    savemat(tmp_path / "b.mat", {"t": [0.0, 2.0], "T": 5.0})
    for path in (tmp_path / "a.npy", tmp_path / "b.mat", write("[0, 2]")):
        assert th.read_events(path).times.tolist() == [0, 2]


def test_lists_keep_their_order_and_their_empty_entries(write):
    assert th.read_events(write("1 2 3 4\n0.5 7\n")).counts.tolist() == [4, 2]
    assert th.read_events(write('{"z": [1, 2], "y": [], "x": [3]}')).counts.tolist() == [2, 0, 1]
    events = th.read_events(write("[[1, 2], [], [3]]"), rows="sequences", start=0, end=5)
    assert events.offsets.tolist() == [0, 2, 2, 3]


def test_other_readers_take_containers(tmp_path):
    np.savez(path := tmp_path / "a.npz", time=[0, 1, 2], count=[3, 0, 1], sale=[5, np.nan, 2])
    assert len(th.read_counts(path)) == 4
    assert th.read_clicks(path, "time", "sale", []).num_conversions == 2


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The file's code was run.",)


def bomb(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("time.npy", bytes(1 << 27))


def claim(file):
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )


@pytest.mark.parametrize(
    ("save", "options", "message"),
    [
        (lambda file: np.save(file, np.array([Trap()])), {}, "could run code"),
        (lambda file: np.savez(file, time=np.array([Trap()])), {}, "could run code"),
        (bomb, {}, "the limit"),
        (
            lambda file: savemat(file, {"time": np.zeros(1 << 24)}, do_compression=True),
            {},
            "the limit",
        ),
        (
            lambda file: pl.DataFrame({"time": np.zeros(1 << 24)}).write_ipc(
                file, compression="zstd"
            ),
            {},
            "the limit",
        ),
        (claim, {}, "too short"),
        (lambda file: np.save(file, np.ones((2, 50))), {"time": 0}, "rows='events'"),
        (lambda file: np.savez(file, t=[1, 2, 3], window=[0, 9]), {}, "time='t'"),
        (as_json({"a": RECORDS, "b": RECORDS}), {}, "sheet='a'"),
        (as_json([[1, 2, 3], [4]]), {"time": 0}, "rows='events'"),
        (as_text("[" * 100_000), {}, "nested too deeply"),
        (as_text("MATLAB 7.3".ljust(126) + "IM"), {}, "-v7"),
    ],
)
def test_a_bad_container_names_its_fault(tmp_path, save, options, message):
    with (path := tmp_path / "events").open("wb") as file:
        save(file)
    with pytest.raises(ValueError, match=message):
        th.read_events(path, **options)
