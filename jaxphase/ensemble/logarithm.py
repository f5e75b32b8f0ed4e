"""A logarithm that XLA can vectorise. Its own calls the C library once an element, and keeps the whole loop scalar."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` to a few units in the last place, for `x` that isn't negative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    z, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for odd in range(19, 0, -2):
        series = series * z**2 + 2 / odd
    value = z * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < jnp.inf, value, x))


@log.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]
