"""Simulated runs, ways to spoil them, and errors against their truth."""

import functools
import os
import sys

import numpy as np
import pytest

from kf_fusion import Engine, Samples, geodesy, rotations, simulate_spacecraft
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import core_of
from kf_fusion.simulation.drive import road
from kf_fusion.simulation.result import START
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle
from kf_fusion.sources.registry import Role

KALMAN = ("ekf", "eskf", "ukf")
TERRESTRIAL = ("complementary", *KALMAN)
ALL = (*TERRESTRIAL, "mekf")
SECOND = 10**9


def child_environment(**variables):
    """Return an environment in which a child process imports what this one does."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **variables}


def vehicle(path, duration, seed=0, **sensors):
    return simulate_vehicle(path, duration, Sensors(**{"imu_rate": 50, **sensors}), seed)


def without_gnss(path, duration, **sensors):
    return vehicle(path, duration, gnss_rate=0, velocity_rate=0, **sensors)


@functools.cache
def drive(duration=25, **sensors):
    return vehicle(road(wait=3), duration, **sensors)


@functools.cache
def clean(name):
    """A short run that suits a filter."""
    if name == "mekf":
        return simulate_spacecraft(duration=25, gyroscope_rate=50, tracker_rate=5)
    return drive()


def aiding_role(name):
    return Role.ATTITUDE if name == "mekf" else Role.GNSS


def posed(angles, velocity=lambda t: np.zeros((len(t), 3))):
    """A path from functions of time, or from fixed angles."""

    def path(t):
        rpy = angles(t) if callable(angles) else np.tile(angles, (len(t), 1))
        return velocity(t), rotations.from_euler(rpy)

    return path


def seconds(stamped):
    return (stamped.stamps - START) / SECOND


def copied(samples):
    return samples[np.arange(len(samples))]


def during(samples, role, start=-np.inf, end=np.inf):
    return (samples.roles == role) & (seconds(samples) >= start) & (seconds(samples) < end)


def delayed(samples, mask, delay):
    """The same samples, with some arriving late."""
    return samples[np.argsort(samples.stamps + mask * round(delay * SECOND), kind="stable")]


def run(name, simulation, samples=None, **parameters):
    engine = Engine(name, {**simulation.parameters, **parameters})
    return engine, engine.feed(simulation.samples if samples is None else samples)


def problem(engine, role, name):
    found = [p for p in engine.problems() if (p.role, p.name) == (role.label, name)]
    assert found, f"no {name} among {[str(p) for p in engine.problems()]}"
    return found[0]


def problem_names(engine):
    return {p.name for p in engine.problems()}


def counts(engine, role):
    return status.inputs(core_of(engine))[role]


def _at(simulation, estimates):
    return np.searchsorted(simulation.stamps, estimates.stamps).clip(0, len(simulation.stamps) - 1)


def position_error(simulation, estimates):
    """Horizontal, m."""
    placed = geodesy.geodetic_to_enu(estimates.geodetic, simulation.origin)
    return np.hypot(*(placed - simulation.position[_at(simulation, estimates)]).T[:2])


def attitude_error(simulation, estimates):
    """About the map's axes, rad."""
    truth = simulation.orientation[_at(simulation, estimates)]
    return rotations.to_rotation_vector(
        rotations.multiply(estimates.orientation, rotations.inverse(truth))
    )


def tilt_error(simulation, estimates):
    """Degrees, whatever the heading."""
    truth = simulation.orientation[_at(simulation, estimates)]
    ours, true = (
        rotations.rotate(rotations.inverse(q), (0, 0, 1)) for q in (estimates.orientation, truth)
    )
    return np.degrees(2 * np.arcsin(np.linalg.norm(ours - true, axis=1) / 2))


def heading_error(simulation, estimates):
    return np.degrees(np.abs(attitude_error(simulation, estimates)[:, 2]))


def after(estimates, start, end=np.inf):
    return estimates[(seconds(estimates) >= start) & (seconds(estimates) < end)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_accurate(name, simulation, estimates):
    """The end of a run of `clean(name)` is as good as an unspoilt one's."""
    end = after(estimates, 22)
    assert len(end) > 100
    if name == "mekf":
        assert np.abs(attitude_error(simulation, end)).max() < 5e-5
    else:
        assert position_error(simulation, end).max() < 1.5
        assert tilt_error(simulation, end).max() < 2.0
        assert heading_error(simulation, end).max() < 4.0


def write_bag(path, samples, frames=None, links=(), mcap=False):
    """Record samples; each link is (seconds, parent, child, pose) for /tf_static."""
    pytest.importorskip("rosbags")
    from kf_fusion import interface
    from kf_fusion.io import bag_writer, wire

    with bag_writer.open_bag(path, mcap) as write:
        done = 0
        for time, parent, child, pose in links:
            stamp = START + round(time * SECOND)
            until = int(np.searchsorted(samples.stamps, stamp))
            bag_writer.write_samples(write, samples[done:until], frames or {})
            write(interface.TF_STATIC, stamp, wire.Transforms((parent, child))(stamp, pose))
            done = until
        bag_writer.write_samples(write, samples[done:], frames or {})
    return path


def command(*words):
    """Run the command line in this process, and return its exit status."""
    pytest.importorskip("rosbags")
    from kf_fusion.cli.main import main

    return main([str(word) for word in words])


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def as_attitudes(simulation, every=10, mounting=(0, 0, 0, 1), stddev=1e-3):
    truth = rotations.multiply(simulation.orientation[::every], mounting)
    noise = rotations.from_rotation_vector(
        np.random.default_rng(0).normal(size=(len(truth), 3)) * stddev
    )
    return Samples.attitude(simulation.stamps[::every], rotations.multiply(truth, noise))


def fresh(name):
    return clean(name), copied(clean(name).samples)


def assert_odom_is_smooth(estimates):
    assert np.linalg.norm(np.diff(estimates.local_position, axis=0), axis=1).max() < 0.4  # 20 m/s
    turns = rotations.multiply(
        rotations.inverse(estimates.local_orientation[:-1]), estimates.local_orientation[1:]
    )
    assert np.linalg.norm(rotations.to_rotation_vector(turns[60:]), axis=1).max() < 0.02
