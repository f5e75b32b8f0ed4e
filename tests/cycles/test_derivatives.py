import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp


def test_stuart_landau_has_its_exact_derivatives():
    def measures(mu):
        cycle = jp.limit_cycle(jp.models.stuart_landau(mu=mu, omega=1.5, shear=0.5))
        return jnp.array([cycle.period, cycle(0.0)[0], jp.iprc(cycle, 0.0)[1], jp.phase(cycle, [1.0, 1.0]).theta])

    def exact(mu):
        return jnp.array([2 * np.pi / (1.5 - 0.5 * mu), mu**0.5, mu**-0.5, np.pi / 4 - 0.25 * jnp.log(2 / mu)])

    np.testing.assert_allclose(jax.jacrev(measures)(0.5), jax.jacrev(exact)(0.5), rtol=1e-6)


def test_hindmarsh_rose_matches_finite_differences():
    def measures(I):
        cycle = jp.limit_cycle(jp.models.hindmarsh_rose(I=I))
        theta = jp.phase(cycle, [[0.5, -3.0, 1.9], [-1.0, -5.0, 2.0]], tol=1e-8).theta
        return jnp.concatenate([jnp.array([cycle.period]), jp.iprc(cycle, jnp.array([-2.0, 0.3]))[:, 0], theta])

    _, slopes = jax.jvp(measures, (2.0,), (1.0,))
    np.testing.assert_allclose(slopes, (measures(2.00002) - measures(1.99998)) / 4e-5, rtol=1e-3)


def test_a_derivative_that_isnt_computed_never_reads_zero():
    def cycle(mu):
        return jp.limit_cycle(jp.models.stuart_landau(mu=mu))

    assert np.isnan(jax.grad(lambda mu: cycle(mu).exponents[1])(1.0))
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.grad(jax.grad(lambda mu: cycle(mu).period))(1.0)
