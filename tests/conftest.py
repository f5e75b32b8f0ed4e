import contextlib
import gc
import io

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxphase  # noqa: F401  turns on float64

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")
# Tracing allocates so much that the collector would take a tenth of the run.
gc.freeze()
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=40)
    plt.close("all")


@pytest.fixture
def no_compilation():
    """A context manager that fails if XLA compiles anything inside it."""

    @contextlib.contextmanager
    def watch():
        compiled = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                compiled.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        assert not compiled

    return watch
