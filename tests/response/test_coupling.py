import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from tests.examples import landau_cycle, scipy_solve


def test_stuart_landau_has_its_exact_interaction():
    H, phi = jp.interaction(landau_cycle(), lambda own, other: other - own), np.linspace(-7, 7, 29)
    np.testing.assert_allclose(H(phi), np.sin(phi) + 0.5 * (1 - np.cos(phi)), atol=1e-8)
    np.testing.assert_allclose([H.locked, H.rates], [[0, np.pi], [-2, 2]], atol=1e-7)
    assert H.stable.tolist() == [True, False] and len(jp.plot.interaction(H).lines) == 5


def synapse(own, other):
    return [other[0] ** 3 * (1 - own[0]), 0.0]


def test_a_simulated_pair_drifts_and_locks_as_predicted():
    def pair(t, s):
        x, y, u, v = s.tolist()
        gains = strength * synapse([x], [u])[0], strength * synapse([u], [x])[0]
        return [y + gains[0], (1 - x**2) * y - x, v + gains[1], (1 - u**2) * v - u]

    cycle, strength, times = jp.limit_cycle(jp.models.van_der_pol()), 2.5e-4, np.linspace(0, 4000, 9)
    H = jp.interaction(cycle, synapse)
    path = scipy_solve(pair, np.ravel(cycle([0.0, 2.5])), times[-1], t_eval=times, rtol=1e-8, atol=1e-9).y.T
    own, other = np.asarray(jp.phase(cycle, path.reshape(-1, 2, 2)).theta).T
    reduced = scipy_solve(lambda t, phi: strength * (H(-phi) - H(phi)), [2.5], times[-1], t_eval=times).y[0]
    np.testing.assert_allclose((other - own) % (2 * np.pi), reduced, atol=0.01)
    assert abs(reduced[-1] - H.locked[H.stable]).min() < 0.25


def test_bad_couplings_are_named():
    for coupling, cause in (lambda own, other: other[0], "2 numbers"), (lambda own, other: jnp.log(other), "finite"):
        with pytest.raises(ValueError, match=cause):
            jp.interaction(landau_cycle(), coupling)
