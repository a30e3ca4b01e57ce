"""What further sensors would read on a simulated run, and errors in the truth's own frame."""

import functools
from typing import NamedTuple

import numpy as np
from helpers import seconds, without_gnss

from kf_fusion import Samples, rotations
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground
from kf_fusion.simulation.result import body_rates

LAP = (Leg(3), Leg(6, 0.5), Leg(4, 0.4, 0.4), Leg(4, 0.5), Leg(2), Leg(3, 0, -0.5), Leg(6, 0.5))


class Mount(NamedTuple):
    rpy: tuple = (0.0, 0.0, 0.0)
    arm: tuple = (0.0, 0.0, 0.0)

    @property
    def rotation(self):
        return rotations.from_euler(self.rpy)


CENTRED = Mount()


@functools.cache
def flight(first_yaw=0.0, duration=25):
    """A body that rests for 3 s, then winds, rolls and climbs at about 1 m/s. It has an IMU."""

    def path(times):
        t = np.maximum(times - 3, 0.0)
        moving = t - 2 * np.tanh(t / 2)
        roll, pitch, yaw = np.sin(moving / [[1.5], [2.0], [3.0]]) * [[0.15], [-0.3], [1.2]]
        q = rotations.from_euler(np.column_stack([roll, pitch, first_yaw + yaw]))
        pace = np.tanh(t / 2) ** 2 * (1 + 0.4 * np.sin(t))
        return rotations.rotate(q, (1.0, 0.2, 0.1)) * pace[:, None], q

    return without_gnss(path, duration, mag_rate=0)


@functools.cache
def ground(legs=LAP, **robot):
    return simulate_ground(legs, Robot(**{"imu_rate": 50.0, **robot}))


def _noise(shape, stddev, seed):
    return np.random.default_rng([seed, 7]).normal(size=shape) * stddev


def _sensor_poses(s, every, mount):
    q = s.orientation[::every]
    position = s.position[::every] + rotations.rotate(q, mount.arm)
    return s.stamps[::every], position, rotations.multiply(q, mount.rotation)


def _perturbed(position, q, stddev, seed):
    noise = _noise((len(q), 6), stddev, seed)
    turn = rotations.from_rotation_vector(noise[:, 3:] / 2)
    return position + noise[:, :3], rotations.multiply(turn, q)


def moved(samples, mask, translation, rpy=(0, 0, 0)):
    """The same poses, with some of them given in another frame."""
    values, q = samples.values.copy(), rotations.from_euler(rpy)
    values[mask, :3] = rotations.rotate(q, values[mask, :3]) + translation
    values[mask, 6:10] = rotations.multiply(q, values[mask, 6:10])
    return Samples(samples.stamps, samples.roles, values)


def restarted(samples, time):
    """The same odometry, which starts again from its origin."""
    later, values = seconds(samples) >= time, samples.values.copy()
    back = rotations.inverse(values[later][0, 6:10])
    values[later, :3] = rotations.rotate(back, values[later, :3] - values[later][0, :3])
    values[later, 6:10] = rotations.multiply(back, values[later, 6:10])
    return Samples(samples.stamps, samples.roles, values)


def odometry(s, mount=CENTRED, stddev=0.002, every=5, seed=0, scale=1.0):
    """Odometry in a world frame that has nothing to do with map."""
    stamps, *pose = _sensor_poses(s, every, mount)
    position, q = _perturbed(*pose, stddev, seed)
    return moved(Samples.odometry(stamps, position * scale, q), ..., (4, -7, 2), (0.4, -0.9, 2.2))


def pose(s, mount=CENTRED, stddev=0.03, every=5, seed=0):
    stamps, *true = _sensor_poses(s, every, mount)
    variance = np.repeat((stddev, stddev / 2), 3) ** 2
    return Samples.pose(stamps, *_perturbed(*true, stddev, seed), variance)


def twist(s, mount=CENTRED, stddev=0.01, every=5, seed=0):
    rates = body_rates(s.orientation, np.diff(seconds(s))[0])
    rate = (np.vstack([rates[:1], rates]) + np.vstack([rates, rates[-1:]])) / 2
    at_base = rotations.rotate(rotations.inverse(s.orientation), s.velocity)
    velocity = rotations.rotate(
        rotations.inverse(mount.rotation), at_base + np.cross(rate, mount.arm)
    )[::every]
    noisy = velocity + _noise(velocity.shape, stddev, seed)
    return Samples.twist(s.stamps[::every], noisy, stddev**2)


def heading(s, mount=CENTRED, stddev=0.01, every=5, seed=0):
    stamps, _, q = _sensor_poses(s, every, mount)
    return Samples.heading(stamps, yaw_of(q) + _noise(len(q), stddev, seed), stddev**2)


def pressure(s, mount=CENTRED, stddev=0.02, every=5, seed=0, water=True):
    """A depth sensor that starts 20 m down, or a barometer that starts 450 m above the sea."""
    stamps, position, _ = _sensor_poses(s, every, mount)
    height = position[:, 2] + _noise(len(stamps), stddev, seed)
    if water:
        weight = 1012 * 9.80665
        return Samples.pressure(stamps, 101325 + weight * (20 - height), (weight * stddev) ** 2)
    air = 101325 * (1 - 0.0065 * (450 + height) / 288.15) ** 5.25588
    return Samples.pressure(stamps, air, (11.5 * stddev) ** 2)


def yaw_of(q):
    forward = rotations.rotate(q, (1.0, 0.0, 0.0))
    return np.arctan2(forward[:, 1], forward[:, 0])


def _truth(s, estimates, values):
    """Interpolate, since the estimates have other stamps while the IMU is silent."""
    return np.interp(seconds(estimates), seconds(s), values)


def distance(s, estimates, frame="map"):
    """The horizontal error, m."""
    position = estimates.position if frame == "map" else estimates.local_position
    return np.abs(position[:, :2] @ (1, 1j) - _truth(s, estimates, s.position[:, :2] @ (1, 1j)))


def height_error(s, estimates):
    return np.abs(estimates.position[:, 2] - _truth(s, estimates, s.position[:, 2]))


def yaw_error(s, estimates, frame="map"):
    """Degrees."""
    yaw = yaw_of(estimates.orientation if frame == "map" else estimates.local_orientation)
    true = _truth(s, estimates, np.unwrap(yaw_of(s.orientation)))
    return np.degrees(np.abs(np.angle(np.exp(1j * (yaw - true)))))


def assert_odom_is_continuous(s, estimates):
    """No step of odom is more than 1.5 m/s or 1.5 rad/s faster than the body has ever been."""
    dt, rate = np.diff(seconds(estimates)), body_rates(s.orientation, np.diff(seconds(s))[0])
    speed = np.linalg.norm(np.diff(estimates.local_position, axis=0), axis=1) / dt
    turn = np.linalg.norm(body_rates(estimates.local_orientation, 1.0)[:, 2:], axis=1) / dt
    assert speed.max() < np.linalg.norm(s.velocity, axis=1).max() + 1.5
    assert turn.max() < np.abs(rate).max() + 1.5


def assert_follows(s, estimates, metres, degrees):
    """Map and odom both keep to the truth, and odom does so without a jump."""
    for frame in ("map", "odom"):
        assert distance(s, estimates, frame).max() < metres, (
            frame,
            distance(s, estimates, frame).max(),
        )
        assert yaw_error(s, estimates, frame).max() < degrees, (
            frame,
            yaw_error(s, estimates, frame).max(),
        )
    assert_odom_is_continuous(s, estimates)
