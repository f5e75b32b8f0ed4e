"""Users' functions as keys of compiled kernels."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from .arguments import is_traced


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A function that is hashable whatever it holds, and compares by `key` alone."""

    function: Callable = dataclasses.field(compare=False)
    key: Hashable
    holds_tracers: bool = False

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def keyed(function: Callable) -> Keyed:
    try:
        hash(function)
    except TypeError:
        return Keyed(function, id(function))
    return Keyed(function, function)


def pinned(function: Keyed, *example: Any) -> Keyed:
    """Key a function by what it computes now.

    JAX caches by identity, so a function that reads a notebook's global would go on using its old value.
    """
    traced = jax.make_jaxpr(lambda *args: function(*args))(*example)
    if is_traced(traced.consts):
        return Keyed(function.function, object(), holds_tracers=True)
    digest = hashlib.sha256(str(traced).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return Keyed(function.function, (function.key, digest.digest()))
