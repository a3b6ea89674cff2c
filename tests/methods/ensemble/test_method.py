import numpy as np
import pytest

import rarejax as rj

M = rj.models


@pytest.mark.long
def test_a_vector_level(key, agrees):
    agrees(
        rj.estimate(M.Tandem(capacity=12), key=key, rtol=0.1),
        rj.exact.stationary_mean(M.Tandem(capacity=12)),
    )


@pytest.mark.long
def test_an_unlikely_draw_of_the_noise(key, agrees):
    chain = rj.Chain(0, lambda p, x, u: (u < 1e-10).astype(int), rj.noise.uniform())
    agrees(rj.estimate(chain, lambda x: x == 1, level=lambda x: x, key=key, rtol=0.1), 1e-10)


def test_settings_are_honoured(key):
    settings = {"particles": 256, "populations": 20, "resample_every": 3, "burn_in": 600}
    result = rj.estimate(M.MM1K(capacity=20), key=key, rtol=0.1, bins=np.arange(1, 21), **settings)
    assert settings.items() <= result.settings.items()
    assert result.settings["bins"] == [list(range(1, 21))]


@pytest.mark.long
def test_levels_never_reached(key, doubted):
    queue = M.MM1K(capacity=10)
    doubted(
        "got to level 10",
        queue,
        lambda x: x > 10,
        level=queue.level,
        key=key,
        rtol=0.1,
        max_steps=2e7,
    )


@pytest.mark.long
def test_a_poor_level(key, agrees, doubted):
    """The budget is enough for a good level, so the warning has to blame the level."""
    tandem, options = M.Tandem(1, (2, 4), 20), {"key": key, "rtol": 0.5, "max_steps": 1e8}
    agrees(rj.estimate(tandem, **options | {"rtol": 0.2}), 6.263034e-13)
    doubted(
        "give a level that tells more", tandem, level=lambda x: x[1], learn_level=False, **options
    )
