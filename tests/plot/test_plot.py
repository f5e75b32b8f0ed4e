import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxphase as jp
from tests.examples import CLOCK, clock_cycle, clock_field, spatial_clock_cycle


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


@pytest.fixture(scope="module")
def field():
    return jp.phase_field(clock_cycle(), {"y": (-2, 2), "x": (-3, 3)}, cells=10, levels=1)


def test_layers_share_the_given_axes(field):
    ax = plt.subplot()
    assert jp.plot.field(field, ax=ax) is jp.plot.isochrons(field, 12, ax=ax, lw=2) is ax
    assert jp.plot.cycle(field.cycle, field, ax=ax) is ax
    assert labels(ax) == ("y", "x") and ax.get_ylim() == (-3, 3) and len(ax.lines) == 13
    np.testing.assert_allclose(np.hypot(*ax.lines[-1].get_data()), 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["at rest"]


def test_the_phases_colours_are_cyclic(field):
    mesh = jp.plot.field(field).collections[0]
    np.testing.assert_allclose(*mesh.to_rgba(np.array([-np.pi, np.pi])), atol=0.01)


def test_a_line_is_a_graph_broken_at_the_wrap():
    ax = jp.plot.field(jp.phase_field(clock_cycle(), {"x": -1, "y": (-1, 0.9)}, cells=10))
    assert labels(ax) == ("y", "phase") and np.isnan(ax.lines[0].get_ydata()).sum() == 1


def test_the_gradient_is_shown_as_its_logarithm(field):
    shown = jp.plot.field(field, "gradient").collections[0].get_array()
    radius = np.hypot(*field.points.T)
    np.testing.assert_allclose(shown[radius > 1.5], -np.log(radius[radius > 1.5]), atol=0.15)


def test_surfaces():
    box = jp.phase_field(spatial_clock_cycle(), {"x": (0.5, 2), "y": (-1, 1), "z": (0, 1)}, cells=3, levels=0)
    ax = jp.plot.cycle(box.cycle, box, ax=jp.plot.isochrons(box, [0.2, 0.5], smooth=2, colorbar=True))
    assert (*labels(ax), ax.get_zlabel()) == ("x", "y", "z") and len(ax.collections) == 1
    with pytest.raises(ValueError, match="3d"):
        jp.plot.isochrons(box, ax=plt.figure().add_subplot())


def test_responses():
    cycle = clock_cycle()
    theta, response = jp.plot.iprc(cycle, "y").lines[0].get_data()
    np.testing.assert_allclose(response, np.cos(theta), atol=1e-8)
    theta, new = jp.plot.response_curve(jp.response_curve(cycle, [2.0, 0.0], cells=20), "new phase").lines[0].get_data()
    np.testing.assert_allclose(new, np.arctan2(np.sin(theta), np.cos(theta) + 2), atol=1e-5)
    surface = jp.response_map(cycle, "x", (-0.5, 0.5), cells=(8, 2), levels=0)
    ax = jp.plot.response_map(surface, "efficiency", x="phase")
    assert labels(ax) == ("phase", "size")
    np.testing.assert_array_equal(ax.collections[0].get_array(), surface.efficiency)


def test_a_raster():
    times, rows = jp.plot.spikes(jp.spikes(CLOCK, [[0.0, -1.0], [0.0, 1.0]], 7.0)).lines[0].get_data()
    np.testing.assert_allclose([times, rows], [np.pi * np.array([1 / 6, 13 / 6, 7 / 6]), [0, 0, 1]], atol=1e-7)


def test_state_names_stay_text():
    cycle = jp.limit_cycle(jp.Flow(clock_field, ("$\\x$", "y"), CLOCK.params, (1, 0)))
    assert labels(jp.plot.cycle(cycle)) == ("$\\x$", "y") and labels(jp.plot.cycle(cycle, "y")) == ("phase", "y")
