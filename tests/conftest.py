import jax
import matplotlib
import pytest
from hypothesis import settings

import rarejax as rj

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compilations():
    """A list that grows with each program that XLA compiles."""
    found = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def agrees():
    """Check that a result converged, and that it lies within four standard errors of the truth."""

    def check(result, truth):
        assert result.converged, result.warnings
        half_width = result.interval[1] - result.value
        assert abs(result.value - truth) <= 2 * half_width <= 0.41 * abs(truth)

    return check


@pytest.fixture
def doubted():
    """Check that an estimate keeps to its budget, and warns with these words."""

    def check(match, *args, **options):
        with pytest.warns(rj.ConvergenceWarning) as caught:
            result = rj.estimate(*args, **options)
        assert not result.converged and result.steps <= options["max_steps"]
        assert any(match in str(warning.message) for warning in caught), result.warnings
        return result

    return check
