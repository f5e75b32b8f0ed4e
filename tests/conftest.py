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


@pytest.fixture(scope="session", autouse=True)
def shared_kernels(tmp_path_factory, worker_id):
    """The workers compile many of the same kernels. The cache lasts for this run only."""
    folder = tmp_path_factory.getbasetemp()
    jax.config.update(
        "jax_compilation_cache_dir", str((folder if worker_id == "master" else folder.parent) / "kernels")
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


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
