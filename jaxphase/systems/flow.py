"""Systems of ordinary differential equations."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arguments import AnyArray, brief, finite_array, finite_number, float_dtype, is_traced, require_known, require_type
from .functions import Keyed, keyed, pinned
from .integrator import Integrator, overlay
from .regions import Region, checked_region


class Params(dict):
    """Parameter values by name. Read-only, since results keep a reference to their model."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a model's params are read-only; use model.replace(name=value)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return Params, (dict(self),)


jax.tree_util.register_pytree_node(
    Params,
    lambda params: (tuple(params.values()), tuple(params)),
    lambda names, values: Params(zip(names, values, strict=True)),
)


class Flow(eqx.Module):
    """The differential equation `dy/dt = field(t, y, params)`.

    Args:
        field: A JAX function of the time, one state of shape `(n,)` and a dict of parameters, which
            returns the `n` derivatives.
        states: The names of the `n` states.
        params: Numbers or arrays by name.
        start: A state from which the model reaches the behaviour of interest.
        name: Shown in figures and files.
        observable: The state whose first Fourier coefficient sets the zero of phase.
        slow: The slow states of a burster.
        spike_threshold: `(state, level)`. A spike is an upward crossing of the level.
        view: The default region for `phase_field`.
        integrator: Settings that this model needs.
    """

    params: Params
    start: AnyArray | None
    _field: Keyed = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    observable: str | None = eqx.field(static=True)
    slow: tuple[str, ...] = eqx.field(static=True)
    spike_threshold: tuple[str, float] | None = eqx.field(static=True)
    _view: tuple | None = eqx.field(static=True)
    integrator: Integrator = eqx.field(static=True)

    def __init__(
        self,
        field: Callable,
        states: Sequence[str],
        params: Mapping[str, Any] | None = None,
        start: Any = None,
        *,
        name: str | None = None,
        observable: str | None = None,
        slow: Sequence[str] = (),
        spike_threshold: tuple[str, float] | None = None,
        view: Region | None = None,
        integrator: Integrator | None = None,
    ) -> None:
        if not callable(field):
            raise TypeError(f"field must be a function field(t, y, params), got {brief(field)}")
        if name is not None:
            require_type("name", name, str)
        params = {} if params is None else params
        require_type("params", params, Mapping)
        self._field = keyed(field)
        self.states = _names("states", states)
        if not self.states:
            raise ValueError("states must name at least one state")
        self.params = Params({key: _parameter(key, params[key]) for key in _names("params", list(params))})
        self.start = None if start is None else checked_start(start, self.states)
        self.name = name
        require_known("observable", [] if observable is None else [observable], self.states, "state")
        self.observable = observable
        self.slow = _names("slow", slow)
        require_known("slow", self.slow, self.states, "state")
        self.spike_threshold = (
            None if spike_threshold is None else checked_threshold("spike_threshold", spike_threshold, self.states)
        )
        self._view = None if view is None else tuple(checked_region("view", view, self.states).items())
        self.integrator = overlay(Integrator(), integrator)
        _check_field(field, self.states, self.params)

    @property
    def field(self) -> Callable:
        return self._field.function

    @property
    def view(self) -> dict | None:
        return None if self._view is None else dict(self._view)

    def replace(self, /, **params: Any) -> "Flow":
        """The same model with other parameter values. Nothing is compiled again."""
        require_known("replace", params, self.params, "parameter")
        values = {name: _parameter(name, value) for name, value in params.items()}
        for name, value in values.items():
            if np.shape(value) != np.shape(self.params[name]):
                raise ValueError(
                    f"parameter {name} has shape {np.shape(self.params[name])}, got {np.shape(value)}; "
                    f"to sweep it, pass params={{{name!r}: values}} to solve"
                )
        replaced = copy.copy(self)
        object.__setattr__(replaced, "params", Params({**self.params, **values}))
        return replaced

    def freeze(self, /, **states: Any) -> "Flow":
        """The subsystem in which the given states are parameters with the given values."""
        require_known("freeze", states, self.states, "state")
        if clashes := [name for name in states if name in self.params]:
            raise ValueError(f"freeze: {clashes[0]!r} is already the name of a parameter")
        free = [name for name in self.states if name not in states]
        if not free:
            raise ValueError("freeze must leave at least one state free")
        view = {name: entry for name, entry in (self._view or ()) if name in free}
        spiking = self.spike_threshold
        return Flow(
            FrozenField(self._field, self.states, tuple(name for name in self.states if name in states)),
            free,
            {**self.params, **{name: finite_number(name, states[name]) for name in self.states if name in states}},
            None if self.start is None else self.start[np.array([self.states.index(name) for name in free])],
            name=self.name,
            observable=self.observable if self.observable in free else None,
            slow=[name for name in self.slow if name in free],
            spike_threshold=spiking if spiking and spiking[0] in free else None,
            view=view if any(isinstance(entry, tuple) for entry in view.values()) else None,
            integrator=self.integrator,
        )

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}={value:g}" if isinstance(value, float) else f"{name}=<array>"
            for name, value in self.params.items()
        )
        return f"Flow({f'{self.name}: ' if self.name else ''}{', '.join(self.states)}{'; ' * bool(values)}{values})"


@dataclasses.dataclass(frozen=True)
class FrozenField:
    """The field of a subsystem. Equal ones share their compiled kernels."""

    whole: Keyed
    states: tuple[str, ...]
    frozen: tuple[str, ...]

    def __call__(self, t: AnyArray, y: AnyArray, params: Mapping[str, Any]) -> jax.Array:
        free = iter(y)
        state = jnp.array([params[name] if name in self.frozen else next(free) for name in self.states])
        rates = self.whole(t, state, {name: value for name, value in params.items() if name not in self.frozen})
        return jnp.array([rates[index] for index, name in enumerate(self.states) if name not in self.frozen])


def pinned_field(system: Flow) -> Keyed:
    return pinned(system._field, *_example_arguments(system.states, system.params))


def evaluate(field: Callable, t: AnyArray, y: AnyArray, params: Mapping[str, Any]) -> jax.Array:
    """Call a user's field, which may return a list or a tuple."""
    return jnp.asarray(field(t, y, dict(params)), dtype=y.dtype)


def checked_start(start: Any, states: Sequence[str]) -> AnyArray:
    array = finite_array("start", start)
    if array.shape != (len(states),):
        raise ValueError(f"start must have one value for each of {', '.join(states)}; got shape {array.shape}")
    return array


def checked_threshold(name: str, threshold: Any, states: Sequence[str]) -> tuple[str, float]:
    if not isinstance(threshold, tuple | list) or len(threshold) != 2:
        raise TypeError(f"{name} must be a pair (state, level), got {brief(threshold)}")
    require_known(name, threshold[:1], states, "state")
    return threshold[0], finite_number(f"the level of {name}", threshold[1])


def _names(argument: str, names: Any) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"{argument} must be named by a tuple or list of strings, got {brief(names)}")
    if len(set(names)) != len(names):
        raise ValueError(f"{argument} must have distinct names, got {brief(names)}")
    return tuple(names)


def _parameter(name: str, value: Any) -> AnyArray:
    array = finite_array(f"parameter {name}", value)
    return array if array.ndim or is_traced(array) else float(array)


def _example_arguments(states: Sequence[str], params: Mapping[str, Any]) -> tuple:
    def like(shape: tuple) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, float_dtype())

    return like(()), like((len(states),)), {name: like(np.shape(value)) for name, value in params.items()}


def _check_field(field: Callable, states: Sequence[str], params: Mapping[str, Any]) -> None:
    try:
        rates = jax.eval_shape(lambda *args: jnp.asarray(field(*args)), *_example_arguments(states, params))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "field must be traceable by JAX: use jax.numpy for numpy and math, and jnp.where for `if`"
        ) from error
    except KeyError as error:
        raise ValueError(f"field reads the parameter {error}, but params has {', '.join(params) or 'none'}") from error
    except (TypeError, ValueError) as error:
        raise TypeError(f"field(t, y, params) failed for a y of shape ({len(states)},): {error}") from error
    if rates.shape != (len(states),) or rates.dtype.kind == "c":
        raise ValueError(
            f"field must return {len(states)} real derivatives, for {', '.join(states)}; "
            f"got {rates.dtype} of shape {rates.shape}"
        )
