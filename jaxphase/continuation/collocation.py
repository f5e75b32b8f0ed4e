"""Radau IIA collocation on the host.

Nine stages give order 17 at the breaks and 10 between them. Radau rather than Gauss points damp stiff
directions on any mesh.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import legendre

STAGES = 9
_BLOCK_VALUES = 2**22


def _radau_tableau() -> tuple[np.ndarray, np.ndarray]:
    polynomial = legendre.Legendre.basis(STAGES) - legendre.Legendre.basis(STAGES - 1)
    x = np.sort(polynomial.roots().real)
    x -= polynomial(x) / polynomial.deriv()(x)
    x[-1] = 1.0
    cardinal = np.linalg.inv(legendre.legvander(x, STAGES - 1))
    return (x + 1) / 2, legendre.legval(x, legendre.legint(cardinal, lbnd=-1)).T / 2


# The stages' places in an interval, and the matrix that integrates from its start to each of them.
NODES, INTEGRATION = _radau_tableau()
WEIGHTS = INTEGRATION[-1]
NODES_WITH_START = np.concatenate([[0.0], NODES])


def solve_stages(lengths: np.ndarray, jacobians: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
    """Solve the collocation equations of y' = J y on every interval at once.

    Args:
        lengths: (intervals,), in time.
        jacobians: (intervals, STAGES, n, n).
        sources: (intervals, STAGES, n, k), further right-hand sides of the stage equations.

    Returns:
        (intervals, STAGES, n, n + k): the maps from an interval's start to its stages, then the responses to
        the sources.
    """
    intervals, _, n, _ = jacobians.shape
    size = STAGES * n
    right = np.broadcast_to(np.eye(n), jacobians.shape)
    right = (right if sources is None else np.concatenate([right, sources], axis=-1)).reshape(intervals, size, -1)
    solved = np.empty(right.shape)
    block = max(1, _BLOCK_VALUES // size**2)
    for low in range(0, intervals, block):
        part = slice(low, low + block)
        weighted = (lengths[part, None, None, None] * jacobians[part]).transpose(0, 2, 1, 3)
        coupling = (INTEGRATION[:, None, :, None] * weighted[:, None]).reshape(-1, size, size)
        solved[part] = np.linalg.solve(np.eye(size) - coupling, right[part])
    return solved.reshape(intervals, STAGES, n, -1)


def solve_periodic(
    maps: np.ndarray, column: np.ndarray, offsets: np.ndarray, row: np.ndarray, target: float
) -> tuple[np.ndarray, float]:
    """Solve x[j+1] = maps[j] x[j] + column[j] p + offsets[j] around the loop, with row . x[0] = target.

    One sparse factorisation with pivoting, so it is stable however much the maps contract or expand.

    Raises:
        numpy.linalg.LinAlgError: if the system is singular.
    """
    intervals, n = column.shape
    size = intervals * n
    steps = scipy.sparse.bsr_array((maps, np.arange(intervals), np.arange(intervals + 1)), shape=(size, size))
    following = scipy.sparse.eye_array(size, k=n) + scipy.sparse.eye_array(size, k=n - size)
    border = scipy.sparse.coo_array((row, (np.zeros(n, int), np.arange(n))), shape=(1, size))
    matrix = scipy.sparse.block_array([[following - steps, -column.reshape(size, 1)], [border, None]], format="csc")
    solution = solve_sparse(matrix, np.append(offsets, target))
    return solution[:-1].reshape(intervals, n), float(solution[-1])


def solve_sparse(matrix: scipy.sparse.csc_array, right: np.ndarray) -> np.ndarray:
    """With one step of refinement. Raises `numpy.linalg.LinAlgError` if the matrix is singular."""
    try:
        factors = scipy.sparse.linalg.splu(matrix)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the boundary value problem is singular") from error
    solution = factors.solve(right)
    return solution + factors.solve(right - matrix @ solution)
