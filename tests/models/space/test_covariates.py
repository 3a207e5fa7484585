import numpy as np
import pytest

import torchhawkes as th

MAPS = {"people": [[0.0], [1.0]], "shops": [[2.0], [0.5]]}


@pytest.mark.parametrize(
    ("region", "areas"), [((0, 4, 0, 2), [4, 4]), ([(0, 0), (4, 0), (0, 2)], [3, 1])]
)
def test_the_likelihood_is_that_of_a_poisson_regression(region, areas):
    background = th.space.Covariates(MAPS, [0.7, -0.4])
    model = th.Hawkes(
        1,
        baseline=2.0,
        adjacency=0.0,
        space=th.space.Gaussian(region=region, background=background),
    )
    events = th.Events([1.0, 2.0, 2.5], end=3, marks={"x": [0.5, 1.0, 2.5], "y": [0.5, 1.0, 0.2]})
    values = np.exp([-0.8, 0.7 - 0.2])
    densities = values / (values @ areas)
    assert model(events).item() == pytest.approx(np.log(2 * densities[[0, 0, 1]]).sum() - 6)
    assert (model.simulate(2000).marks["x"] > 2).double().mean().item() == pytest.approx(
        densities[1] * areas[1], abs=0.03
    )


def test_a_file_of_maps_is_read_or_refused(tmp_path):
    np.savez(tmp_path / "maps.npz", **MAPS)
    assert th.space.Covariates.read(tmp_path / "maps.npz").names == list(MAPS)
    np.savez(tmp_path / "code.npz", people=np.array([print], object))
    np.save(tmp_path / "one.npy", np.ones((2, 2)))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "maps.npz").read_bytes()[:100])
    (tmp_path / "empty.npz").touch()
    for name in ("code.npz", "none.npz", "one.npy", "cut.npz", "empty.npz"):
        with pytest.raises(ValueError, match="Cannot read maps"):
            th.space.Covariates.read(tmp_path / name)
    with pytest.raises(ValueError, match="a grid"):
        th.space.Covariates([1.0, 2.0])
