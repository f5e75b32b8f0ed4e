"""Claims of "Global isochrons and phase sensitivity of bursting neurons", as recomputed with heyoka."""

import numpy as np
import pytest

import jaxphase as jp
from tests.examples import reference_cycle


@pytest.fixture(scope="module")
def cycle():
    return reference_cycle("hindmarsh_rose")


def test_the_iprcs_extremes(cycle):
    theta = np.linspace(0.5, 1.3, 800_001)
    response = np.asarray(jp.iprc(cycle, theta))[:, 0]
    np.testing.assert_allclose([response.max(), theta[response.argmax()]], [6.721639, 1.096458], atol=1.5e-6)
    np.testing.assert_allclose([response.min(), theta[response.argmin()]], [-2.684793, 0.717575], atol=1.5e-6)


@pytest.mark.parametrize(
    ("state", "size", "shift", "spikes"),
    [((1.7392, -4.042, 1.888), 0.5, 2.350957, -5), ((1.5563, -2.2827, 2.0848), -0.0215, -1.455008, 1)],
)
def test_kicks_that_remove_and_add_spikes(cycle, state, size, shift, spikes):
    # The paper's states are rounded, so they lie a little off the cycle. After the second kick the phase's
    # gradient is 2e4, where an unverified phase is off by 1e-5.
    theta = jp.phase(cycle, state).theta
    response = jp.phase_response(cycle, theta, np.add(state, [size, 0, 0]) - np.asarray(cycle(theta)), verify=True)
    assert response.shift == pytest.approx(shift, abs=2e-6) and response.spikes_added() == spikes


def test_a_tiny_kick_adds_no_spike_at_any_phase(cycle):
    assert not np.any(jp.phase_response(cycle, np.linspace(-4, 4, 500), [1e-3, 0, 0]).spikes_added())


def test_the_dips_of_figure_12_part_the_spike_regions(cycle):
    line = {"V": 0.3314, "n": -0.3646, "h": (1.75, 2.05)}
    field = jp.phase_field(cycle, line, cells=60, levels=12, max_jump=0.05, max_error=0.02)
    h, theta, left = field.coordinates[:, 0], field.theta, field.spikes_left()
    dips = np.flatnonzero((theta[1:-1] < theta[:-2]) & (theta[1:-1] < theta[2:])) + 1
    expected = [1.765163, 1.798820, 1.833134, 1.868243, 1.904351, 1.941778, 1.981111, 2.023798]
    np.testing.assert_allclose(h[dips], expected, atol=1.5e-6)
    assert left[dips - 2].tolist() == list(range(10, 2, -1)) and left[dips + 2].tolist() == list(range(9, 1, -1))


def test_the_search_tells_a_peak_from_a_singularity(cycle):
    response = jp.response_map(cycle, "V", (-0.03, 0.03), cells=(100, 3), levels=2)
    smooth, singular = response.most_efficient(bound=0.02), response.most_efficient()
    assert smooth.efficiency == pytest.approx(19.78, abs=0.005) and not smooth.still_growing
    assert singular.still_growing and 38.9 < singular.efficiency < 147.3 and "still growing" in repr(singular)
    assert singular.theta == pytest.approx(1.0964, abs=0.01) and singular.size < -0.02132346
