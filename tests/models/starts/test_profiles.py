import numpy as np
import pytest

import torchhawkes as th
from torchhawkes.models.starts.profiles import profiles


@pytest.mark.parametrize("cutoff", [None, 1000.0])
def test_one_scan_gives_the_profiles_of_all_power_laws(cutoff):
    events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(50, sequences=2).window(5, 50)
    shapes = [(1e-3, 1.25), (0.5, 2.5), (40.0, 1.25)]
    given = (th.kernels.PowerLaw(cutoff=cutoff), shapes, events)
    np.testing.assert_allclose(profiles(*given), profiles(*given, exact=True), rtol=1e-7)
