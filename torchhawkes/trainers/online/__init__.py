"""Learning from a stream, one event after another (Yang, Etesami, He and Kiyavash, 2018).

Where it departs from the paper, and why:

- Functions are kept on a grid. Memory and time per step stay constant.
- Gradients are summed over 2% of the events seen, then applied. An update costs far more than a
  gradient.
- A step is scaled by a guess at the curvature. It then needs no unit and no tuning.
- The intensity is read in the middle of each step δ. With no `step`, it is integrated exactly. That
  gives much less error.
- The semidefinite program uses Lukács's form of a polynomial that is positive on an interval. It is
  exact.

`OGD` and `DMD` follow the paper's short description, with our own step sizes.
"""

from torchhawkes.trainers.online.parametric import DMD, OGD
from torchhawkes.trainers.online.stream import Stream
from torchhawkes.trainers.online.trainer import RKHS

__all__ = ["DMD", "OGD", "RKHS", "Stream"]
