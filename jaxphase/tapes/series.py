"""The Taylor series of an ODE's solution, by recurrences read off its field's tape.

They are those of automatic differentiation. `jax.experimental.jet` would start again for every order.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from .scalarising import arguments_for, inputs_like, scalarise
from .tape import Node, Tape, UntapeableError, computed, needed_for

_MOST_NODES = 4000
# Far up a steep gate, 1 / (1 + exp(x)) is a plain 0 while the series of exp(x) overflows. Beyond this it is held still.
_LARGEST_EXPONENT = 138.0
_EXPONENTIALS = {"exp", "expm1", "sinh", "cosh"}

# A coefficient that is known to be zero is None, and costs nothing.
Series = list[Any]


class Expansion:
    """`field(t, y)` as a tape, for pytrees `y` of floats.

    Raises:
        UntapeableError: if the field isn't analytic wherever it is finite, or has an operation with no recurrence.
    """

    def __init__(self, field: Callable, t: Any, y: Any) -> None:
        traced, self._tape = jax.make_jaxpr(field)(t, y), Tape(_MOST_NODES)
        held, self._held = arguments_for(self._tape, traced.consts)
        given = [inputs_like(self._tape, aval, varies=True) for aval in traced.in_avals]
        self._time, self._states = given[0].item(), [node for nodes in given[1:] for node in nodes.flat]
        self._rates = [node for nodes in scalarise(self._tape, traced.jaxpr, [*held, *given]) for node in nodes.flat]
        self._slopes: dict[Node, Node] = {}
        self.is_autonomous = self._time not in needed_for(self._rates)
        while True:
            self._nodes = [node for node in needed_for([*self._rates, *self._slopes.values()]) if node.primitive]
            unmet = [node for node in self._nodes if node.varies and not (node in self._slopes or _is_algebraic(node))]
            if not unmet:
                break
            self._slopes |= {node: _slope(self._tape, node) for node in unmet}

    def operations(self, degree: int) -> int:
        """Roughly, in the series up to this degree."""
        products = [node for node in self._nodes if node.name == "mul" and all(x.varies for x in node.operands)]
        quotients = [node for node in self._nodes if node.name == "div" and node.operands[1].varies]
        convolutions = len(products) + len(quotients) + len(self._slopes)
        return convolutions * degree**2 + (len(self._nodes) + 6 * len(self._states)) * degree

    def coefficients(self, t: Any, dt: Any, y: Sequence[Any], degree: int, store: Callable) -> list[Series]:
        """For each scalar of `y`, its series in x at the time `t + x * dt`. `store` is applied to each new order."""
        series: dict[Node, Series] = {node: [value] for node, value in zip(self._states, y, strict=True)}
        for node in needed_for([*self._rates, *self._nodes]):
            if node.primitive is None and not node.varies:
                series[node] = [self._held[node]() if node.value is None else node.value] + [None] * degree
        series[self._time] = [t, dt] + [None] * degree
        series |= {node: [] for node in self._nodes}
        aids: dict[Node, Series] = {node: [] for node in self._nodes}
        for k in range(degree):
            for node in self._nodes:
                series[node].append(self._next(node, k, series, aids[node]))
            factor = lax.mul(dt, 1 / (k + 1))
            new = [_times(factor, series[rate][k]) for rate in self._rates]
            rising = [node for node in self._nodes if node.varies and node.name != "eq"]
            new, kept = store((new, [series[node][k] for node in rising]))
            for node, value in zip([*self._states, *rising], [*new, *kept], strict=True):
                series[node][k + (node.primitive is None) :] = [value]
        return [series[node] for node in self._states]

    def _next(self, node: Node, k: int, series: dict[Node, Series], aid: Series) -> Any:
        """The node's coefficient `k`. `aid` keeps what its recurrence needs again."""
        own, operands = series[node], [series[operand] for operand in node.operands]
        first, last = operands[0], operands[-1]
        if not k:
            values = [operand[0] for operand in operands]
            if node.varies and node.name in _EXPONENTIALS:
                least = -_LARGEST_EXPONENT if node.name in ("sinh", "cosh") else -math.inf
                values = [lax.clamp(least, first[0], _LARGEST_EXPONENT)]
                aid.append(lax.convert_element_type(lax.eq(values[0], first[0]), node.dtype))
            elif node.varies:
                aid.append(lax.div(node.dtype.type(1), last[0]) if node.name == "div" else None)
            return computed(node, *values)
        if not node.varies or node.name == "eq":
            return None
        match node.name:
            case "add":
                return _sum([first[k], last[k]])
            case "sub":
                return _minus(first[k], last[k])
            case "neg":
                return _minus(None, first[k])
            case "mul" if first is last:
                half = _convolution(first, first, k, range((k + 1) // 2))
                return _sum([None if k % 2 else _times(first[k // 2], first[k // 2]), _times(2.0, half)])
            case "mul":
                return _convolution(first, last, k, range(k + 1))
            case "div":
                return _times(aid[0], _minus(first[k], _convolution(last, own, k, range(1, k + 1))))
            case "select_n":
                zero = node.dtype.type(0)
                return lax.select_n(first[0], *(zero if case[k] is None else case[k] for case in operands[1:]))
        # u' = slope * x', term by term.
        aid.append(_times(float(k) if aid[0] is None else lax.mul(aid[0], float(k)), last[k]))
        return _times(1 / k, _convolution(aid, series[self._slopes[node]], k, range(1, k + 1)))


def _is_algebraic(node: Node) -> bool:
    """A choice may hang on a parameter, or guard single points, as against a division by zero."""
    if node.name == "select_n":
        return not node.operands[0].varies or node.operands[0].name == "eq"
    return node.name in ("add", "sub", "neg", "mul", "div", "eq")


def _slope(tape: Tape, node: Node) -> Node:
    """The derivative by the last operand, as further nodes. Roots and powers are left out: they have kinks at 0."""
    x, dtype, one = node.operands[-1], node.dtype, tape.constant(1, node.dtype)

    def of(name: str, *operands: Node) -> Node:
        primitive = getattr(lax, f"{name}_p")
        return tape.apply(primitive, dtype, *operands, **({"accuracy": None} if name in ("sin", "cos", "log") else {}))

    slopes: dict[str | None, Callable[[], Node]] = {
        "exp": lambda: node,
        "expm1": lambda: of("add", one, node),
        "log": lambda: of("div", one, x),
        "log1p": lambda: of("div", one, of("add", one, x)),
        "sin": lambda: of("cos", x),
        "cos": lambda: of("neg", of("sin", x)),
        "tan": lambda: of("add", one, tape.product(node, node)),
        "atan": lambda: of("div", one, of("add", one, tape.product(x, x))),
        "sinh": lambda: of("cosh", x),
        "cosh": lambda: of("sinh", x),
        "tanh": lambda: of("sub", one, tape.product(node, node)),
        "logistic": lambda: of("sub", node, tape.product(node, node)),
    }
    if node.name not in slopes:
        raise UntapeableError(f"it has {node.name}, which isn't smooth or has no recurrence")
    return slopes[node.name]()


def _times(left: Any, right: Any) -> Any:
    return None if left is None or right is None else lax.mul(left, right)


def _sum(terms: Sequence[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(lax.add, present) if present else None


def _minus(left: Any, right: Any) -> Any:
    return left if right is None else lax.neg(right) if left is None else lax.sub(left, right)


def _convolution(left: Series, right: Series, k: int, places: range) -> Any:
    """The terms with the newest coefficients come last, so that the others needn't wait for them."""
    return _sum([_times(left[j], right[k - j]) for j in sorted(places, key=lambda j: max(j, k - j))])
