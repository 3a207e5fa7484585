"""Learning from a stream, one event after another (Yang, Etesami, He and Kiyavash, 2018)."""

from torchhawkes.trainers.online.parametric import DMD, OGD
from torchhawkes.trainers.online.stream import Stream
from torchhawkes.trainers.online.trainer import RKHS

__all__ = ["DMD", "OGD", "RKHS", "Stream"]
