import itertools

import numpy as np
import pytest

import jaxphase as jp
from tests.examples import angle_between, clock_cycle, scipy_solve


def hodgkin_huxley_rates(state, drive):
    V, m, h, n = state
    opening = [0.1 * (V + 40) / -np.expm1(-(V + 40) / 10), 0.07 * np.exp(-(V + 65) / 20)]
    opening += [0.01 * (V + 55) / -np.expm1(-(V + 55) / 10)]
    closing = [4 * np.exp(-(V + 65) / 18), 1 / (1 + np.exp(-(V + 35) / 10)), 0.125 * np.exp(-(V + 65) / 80)]
    currents = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
    return [10 + drive - currents, *(a * (1 - x) - b * x for a, b, x in zip(opening, closing, state[1:], strict=True))]


def test_hodgkin_huxley_reaches_its_shift_with_less_energy_than_any_square_pulse():
    cycle = jp.limit_cycle(jp.models.hodgkin_huxley())
    design, period = jp.design_stimulus(cycle, 0.0, 0.5, max_amplitude=1.5, samples=21), cycle.period

    def last_spike(values):
        def rates(t, state):
            return hodgkin_huxley_rates(state, np.interp(t, design.times, values, right=0.0))

        options = {"events": lambda t, state: state[0] + 20, "rtol": 1e-9, "atol": 1e-10}
        return scipy_solve(rates, np.asarray(cycle(0.0)), 6.5 * period, **options).t_events[0][-1]

    advance = cycle.omega * (last_spike(0 * design.values) - last_spike(design.values))
    assert advance == pytest.approx(0.5, abs=1e-3) and design.shift == pytest.approx(advance, abs=1e-5)
    assert np.abs(design.values).max() <= 1.5 and abs(design.linear_shift - 0.5) > 0.01

    spans = np.array(list(itertools.combinations(np.linspace(0, period, 21), 2)))
    sizes, lengths = np.linspace(-3, 3, 31)[:, None], spans[:, 1] - spans[:, 0]
    enough = np.asarray(jp.phase_response(cycle, 0.0, jp.Pulse("V", sizes, spans[:, 0], lengths), tol=1e-3).shift) > 0.5
    # One step of size less is a lower bound for each pulse that suffices.
    assert design.energy < np.min(((np.abs(sizes) - 0.2) ** 2 * lengths)[enough])
    assert len(jp.plot.stimulus_design(design).lines) == 2


def test_a_small_shift_takes_a_multiple_of_the_iprc():
    design = jp.design_stimulus(clock_cycle(), 1.0, -1e-3, "y", tol=1e-7)
    np.testing.assert_allclose(design.values, -1e-3 / np.pi * np.cos(1 + design.times), atol=3e-6)
    assert design.energy == pytest.approx(1e-6 / np.pi, rel=2e-3)
    assert angle_between(jp.phase_response(clock_cycle(), 1.0, design.stimulus).shift, -1e-3) < 1e-6


def test_a_shift_out_of_reach_is_refused_with_the_best_one():
    """The integral of |sin| is 4."""
    with pytest.raises(ValueError, match=r"best found gives 0\.0(39|40)"):
        jp.design_stimulus(clock_cycle(), 0.0, 1.0, "y", max_amplitude=0.01)
