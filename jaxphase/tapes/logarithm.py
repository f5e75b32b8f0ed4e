"""A logarithm and a power that XLA can vectorise. Its own call the C library once an element."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`jnp.log` to a few units in the last place."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    z, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for odd in range(19, 0, -2):
        series = series * z**2 + 2 / odd
    value = z * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, jnp.where(x < jnp.inf, value, x)))


@log.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return log(*primals), tangents[0] / primals[0]


@jax.jit
def power(x: Array, y: Array) -> Array:
    """`x ** y`, to about |ln(x ** y)| units in the last place."""
    y = y.astype(x.dtype)
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, jnp.exp(y * log(jnp.abs(x))))
    signed = jnp.where(jnp.floor(y / 2) == y / 2, size, jnp.where(jnp.floor(y) == y, -size, jnp.nan))
    return jnp.where(x < 0, signed, size)
