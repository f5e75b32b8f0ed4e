"""The derivative of a phase when the cycle itself moves with the parameters.

Late on a trajectory, the phase is the iPRC's linear reading of the offset from the cycle. So its derivative is
that of this reading, with `solve`'s tangents for the trajectory and the cycle's own for the rest.
"""

import jax.numpy as jnp
import numpy as np

from ..cycles.cycle import LimitCycle, at_phase, mesh_phases
from ..ensemble.forcing import Forcing
from ..ensemble.inputs import swept_params
from ..ensemble.observer import Inputs
from ..ensemble.solving import final_states
from ..systems.angles import TURN
from ..systems.arguments import AnyArray
from ..systems.differentials import with_derivative_of
from .settings import PhaseSettings, phase_stepper

# A phase is read some 1e-3 from the cycle. The derivative's error is linear in that, so it waits for this many e-folds.
_FURTHER_CONTRACTION = 12.0


def varying_phases(
    cycle: LimitCycle, still: LimitCycle, points: AnyArray, forcing: Forcing, settings: PhaseSettings, outputs: dict
) -> dict[str, AnyArray]:
    """`outputs`, which were computed from the `still` cycle, with the derivative of `theta`."""
    if settings.horizon is not None:
        raise NotImplementedError("a phase at a fixed horizon can't be differentiated by the parameters")
    theta, reading = outputs["theta"], _calmest_phase(still)
    earliest = outputs["time"] + still.period * _FURTHER_CONTRACTION / still._near.contraction
    end = earliest + (reading - theta - still.omega * earliest) % TURN / still.omega
    inputs = Inputs(points, swept_params(cycle.system), forcing, end[..., None])
    y = final_states(cycle.system, inputs, phase_stepper(still, settings, limited=True))
    offset = y - jnp.broadcast_to(at_phase(cycle, cycle._states, np.asarray(reading)), y.shape)
    ahead = offset @ at_phase(still, still._gradient, np.asarray(reading))
    # A sensitive point may not arrive where its phase says.
    arrived = jnp.where(jnp.abs(ahead) <= 100 * settings.tol, 1.0, jnp.nan)
    moved = {"theta": with_derivative_of(jnp.asarray(theta), arrived * (ahead - cycle.omega * end))}
    if "jacobian" in outputs:
        unknown = jnp.broadcast_to(jnp.nan * ahead[..., None], outputs["jacobian"].shape)
        moved["jacobian"] = with_derivative_of(jnp.asarray(outputs["jacobian"]), unknown)
    return outputs | moved


def _calmest_phase(cycle: LimitCycle) -> float:
    """Where a small error in timing changes the reading least."""
    theta = mesh_phases(cycle)
    s = (theta - cycle._origin) / TURN % 1
    speed = np.abs(cycle._states.evaluate(*cycle._states.locate(s))[1])
    turning = np.abs(cycle._gradient.evaluate(*cycle._gradient.locate(s))[1])
    return float(theta[np.argmin(np.sum(speed * turning, axis=-1))])
