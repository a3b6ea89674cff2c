import gc
import sys
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.engine.serving import room
from rarejax.engine.serving.cores import compile_for_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")


@pytest.fixture(autouse=True)
def small_heap():
    """Each collection would otherwise go through all that the earlier tests left."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.long
def test_many_programs_stay_within_the_limit_and_still_run(monkeypatch, compilations):
    x, calls = np.arange(8, dtype=np.float32), []
    program = lambda k: lambda x: [jnp.roll(x, i)[: i + 1] * k for i in range(8)]

    def growth(count):
        before = room.maps()
        for _ in range(count):
            calls.append(compile_for_cores(program(len(calls)), x))
        return room.maps() - before

    monkeypatch.setattr(room, "_tenants", weakref.WeakSet())
    monkeypatch.setattr(room, "most_maps", lambda: 10**9)
    growth(1)
    with_room = growth(10)
    monkeypatch.setattr(room, "most_maps", lambda: 0)
    assert growth(10) < with_room / 4

    compilations.clear()
    assert [call(x)[1].tolist() for call in calls] == [[7 * k, 0] for k in range(len(calls))]
    assert not compilations
