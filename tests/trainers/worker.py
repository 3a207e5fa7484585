"""What each of four processes runs in test_processes.py: worker.py FOLDER."""

import os
import sys
from pathlib import Path

import numpy as np
import torch

import torchhawkes as th

folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
partners = set()
for name in ("isend", "irecv"):

    def noted(values, other, call=getattr(torch.distributed, name)):  # noqa: B008
        partners.add(other)
        return call(values, other)

    setattr(torch.distributed, name, noted)

many, long = th.Store(folder / "many").load(), th.Store(folder / "long")
nothing, cuts = th.Events([], end=0, num_types=2), [0, 0.1, 0.1, 0.45, 1]
shards = {
    "many": many.select([[0], [1, 2, 3, 4, 5, 6], [7, 8, 9]][rank - 1]) if rank else nothing,
    "long": long.part(*cuts[rank : rank + 2]).load(history=30),
}
for name, shard in shards.items():
    result = th.fit(th.Hawkes(2), shard, th.trainers.ADMM(topology="chain"))
    assert result.converged
    result.model.save(folder / f"{name}-{rank}")

mean = th.trainers.ADMM(topology="chain").minimize(lambda x: (x - rank).square().sum(), [0.0])
np.testing.assert_allclose(mean.point, 1.5, atol=1e-5)
assert partners == {rank - 1, rank + 1} & {0, 1, 2, 3}

try:
    wrong = th.Events([1.0], num_types=3) if rank == 2 else nothing
    th.fit(th.Hawkes(2), wrong, th.trainers.ADMM(topology="chain"))
except ValueError as error:
    (folder / f"refusal-{rank}").write_text(str(error))
