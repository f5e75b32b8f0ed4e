"""From a jaxpr to a tape. Each of its arrays becomes a NumPy array of nodes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .tape import Node, Tape, UntapeableError

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "rem", "square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"),
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "is_finite", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor"),
    *("convert_element_type", "bitcast_convert_type", "shift_left", "shift_right_arithmetic"),
}
_IDENTITIES = {"optimization_barrier", "stop_gradient", "copy", "device_put"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_REDUCTIONS = {f"reduce_{name}": getattr(lax, f"{name}_p") for name in ("max", "min", "and", "or")}
_REDUCTIONS["reduce_sum"] = lax.add_p
# For those that pick elements by an index: the operands that are picked from.
_INDEXED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2), "pad": (0, 1)}


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or itertools.repeat(1)), ...)
    return x[index]


_REARRANGEMENTS: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, *, axis: [part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)],
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}


def elementwise(function: Callable[..., Node], *arrays: Any) -> np.ndarray:
    broadcast = np.broadcast(*arrays)
    return np.array(list(itertools.starmap(function, broadcast)), object).reshape(broadcast.shape)


def inputs_like(tape: Tape, aval: Any, *, varies: bool) -> np.ndarray:
    return elementwise(lambda _: tape.input(aval.dtype, varies=varies), np.broadcast_to(0, aval.shape))


def constants(tape: Tape, values: Any, dtype: np.dtype) -> np.ndarray:
    return elementwise(lambda value: tape.constant(value, dtype), np.asarray(values))


def arguments_for(tape: Tape, held: Sequence[Any]) -> tuple[list[np.ndarray], dict[Node, Callable[[], Any]]]:
    """Nodes for what a jaxpr holds: constants, or inputs where it is traced, each with a way to get its value."""
    arrays = []
    getters: dict[Node, Callable[[], Any]] = {}
    for value in held:
        if isinstance(value, jax.core.Tracer):
            arrays.append(inputs_like(tape, value, varies=False))
            getters |= elements(arrays[-1], value)
        else:
            arrays.append(constants(tape, value, np.asarray(value).dtype))
    return arrays, getters


def elements(nodes: np.ndarray, array: Any) -> dict[Node, Callable[[], Any]]:
    """For each node, a function that takes its element from the leading axes of `array`."""

    def element(index: int) -> Any:
        if not nodes.ndim:
            return array
        return lax.index_in_dim(array.reshape(nodes.size, *array.shape[nodes.ndim :]), index, keepdims=False)

    return {node: functools.partial(element, index) for index, node in enumerate(nodes.flat)}


def scalarise(tape: Tape, jaxpr: Jaxpr | ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The jaxpr's outputs. An open one's constants come first among the `arguments`.

    Raises:
        UntapeableError: for a loop, an index that isn't known yet, or any other operation that isn't listed above.
    """
    if isinstance(jaxpr, ClosedJaxpr):
        if any(isinstance(value, jax.core.Tracer) for value in jaxpr.consts):
            raise UntapeableError("it holds a traced value")
        known = [constants(tape, value, aval.dtype) for value, aval in zip(jaxpr.consts, _held(jaxpr), strict=True)]
        return scalarise(tape, jaxpr.jaxpr, [*known, *arguments])
    arrays = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> np.ndarray:
        return constants(tape, atom.val, atom.aval.dtype) if hasattr(atom, "val") else arrays[atom]

    for equation in jaxpr.eqns:
        results = _results(tape, equation, *map(read, equation.invars))
        arrays.update(zip(equation.outvars, results if isinstance(results, list) else [results], strict=True))
    return list(map(read, jaxpr.outvars))


def _held(jaxpr: ClosedJaxpr) -> list[Any]:
    return [variable.aval for variable in jaxpr.jaxpr.constvars]


def _results(tape: Tape, equation: JaxprEqn, *operands: np.ndarray) -> np.ndarray | list[np.ndarray]:
    primitive, options = lax.add_p if equation.primitive.name == "add_any" else equation.primitive, equation.params
    name = primitive.name
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    if equation.effects or not avals or any(getattr(aval.dtype, "kind", "c") not in "fiub" for aval in avals):
        raise UntapeableError(f"its {name} isn't plain real arithmetic")
    dtype, shape = avals[0].dtype, avals[0].shape
    if name in _IDENTITIES:
        return list(operands)
    if name in _CALLS:
        return scalarise(tape, options[_CALLS[name]], operands)
    if name in _REARRANGEMENTS:
        return _REARRANGEMENTS[name](*operands, **options)
    if name in _ELEMENTWISE and np.broadcast_shapes(*(operand.shape for operand in operands)) == shape:
        if name == "convert_element_type":
            options = options | {"weak_type": False}
        return elementwise(functools.partial(tape.apply, primitive, dtype, **options), *operands)
    if name in _REDUCTIONS and operands[0].size:
        return _reduced(functools.partial(tape.apply, _REDUCTIONS[name], dtype), operands[0], options["axes"])
    if name == "dot_general" and all(node.dtype == dtype for x in operands for node in x.flat) and operands[0].size:
        return _contracted(tape, dtype, options["dimension_numbers"], *operands)
    if name == "iota":
        return constants(tape, np.indices(shape)[options["dimension"]], dtype)
    if name == "dynamic_slice" and shape == (1,) and operands[1].item().value is None:
        return elementwise(functools.partial(_looked_up, tape, list(operands[0])), operands[1][None])
    if name in _INDEXED:
        return _picked(equation, operands)
    raise UntapeableError(f"it uses {name}")


def _reduced(combine: Callable, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, axes, range(len(axes)))
    return functools.reduce(functools.partial(elementwise, combine), _rows(array, len(axes)))


def _rows(array: np.ndarray, leading: int) -> list[np.ndarray]:
    return [array[(*index, ...)] for index in np.ndindex(array.shape[:leading])]


def _contracted(tape: Tape, dtype: np.dtype, dimensions: tuple, *operands: np.ndarray) -> np.ndarray:
    summed, paired = dimensions
    leading = len(summed[0]) + len(paired[0])
    left, right = (np.moveaxis(x, (*summed[side], *paired[side]), range(leading)) for side, x in enumerate(operands))
    left, right = (
        left.reshape(left.shape + (1,) * (right.ndim - leading)),
        right.reshape(right.shape[:leading] + (1,) * (left.ndim - leading) + right.shape[leading:]),
    )
    add = functools.partial(tape.apply, lax.add_p, dtype)
    return _reduced(add, elementwise(tape.product, left, right), range(len(summed[0])))


def _looked_up(tape: Tape, table: list[Node], index: Node) -> Node:
    bounds = (tape.constant(bound, index.dtype) for bound in (0, len(table) - 1))
    inside = tape.apply(lax.clamp_p, index.dtype, next(bounds), index, next(bounds))
    return tape.apply(lax.select_n_p, table[0].dtype, inside, *table)


def _picked(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> np.ndarray:
    """JAX itself applies the operation to the elements' numbers."""
    pool: list[Node] = []
    arguments = []
    for position, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if position in _INDEXED[equation.primitive.name]:
            arguments.append(len(pool) + np.arange(operand.size, dtype=np.int32).reshape(operand.shape))
            pool.extend(operand.flat)
        elif all(node.value is not None for node in operand.flat):
            aval: Any = atom.aval
            arguments.append(np.array([node.value for node in operand.flat], aval.dtype).reshape(operand.shape))
        else:
            raise UntapeableError("it has an index that depends on its arguments")
    options = equation.params | ({"fill_value": -1} if "fill_value" in equation.params else {})
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(equation.primitive.bind(*arguments, **options))
    if np.any(numbers < 0):
        raise UntapeableError("it has an index that is out of range")
    return elementwise(pool.__getitem__, numbers)
