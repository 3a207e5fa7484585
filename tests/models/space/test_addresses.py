import numpy as np
import pytest

import torchhawkes as th


@pytest.mark.parametrize("family", [th.space.PowerLaw, th.space.Gaussian])
@pytest.mark.parametrize("is_grid", [False, True])
def test_repeated_places_do_not_pass_for_triggering(family, is_grid, tmp_path):
    rng = np.random.default_rng(0)
    places = (
        rng.integers(0, 10, (1000, 2))
        if is_grid
        else rng.random((100, 2))[rng.integers(100, size=1000)]
    )
    events = th.Events(rng.uniform(0, 1000, 1000), marks=dict(zip("xy", places.T, strict=True)))
    with pytest.warns(UserWarning, match="repeat the place.*resolution"):
        model = th.fit(th.Hawkes(1, space=family()), events).model
    assert model.space.resolution == (1 if is_grid else pytest.approx(0.045, abs=0.015))
    assert model.spectral_radius() < 0.3
    model.save(tmp_path / "model")
    assert th.load(tmp_path / "model")(events).item() == pytest.approx(model(events).item())
