"""Ways in which one input of a simulated robot goes wrong, and what that costs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from helpers import after, copied, during, position_error, run, seconds, vehicle

from kf_fusion import geodesy
from kf_fusion.fusion.samples import of_role
from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

RECOVERY = 15.0  # s after a fault, in which its cost still counts


@functools.cache
def robot(seed, duration=70):
    """A wheeled robot with every usual input. Even seeds have RTK, and odd ones plain fixes."""
    rng = np.random.default_rng([seed, 20])
    path = road(3, rng.uniform(1, 6), rng.uniform(-np.pi, np.pi))
    white, wander = (0.3, 0.5) if seed % 2 else (0.02, 0.0)
    rates = {"imu_rate": 25, "mag_rate": 12.5, "wheel_rate": 12.5, "velocity_rate": 0}
    errors = {"fix_stddev": white, "fix_wander": wander, "scale_error": 0.003}
    return vehicle(path, duration, seed, **rates, **errors, wheel_scale=1.01)


def displace(fixes, east_and_north):
    """Move the rows of fixes by so many metres, given as complex numbers."""
    origin = tuple(fixes[0, :3])
    offset = np.outer(east_and_north, (1, -1j, 0)).real
    fixes[:, :3] = geodesy.enu_to_geodetic(
        geodesy.geodetic_to_enu(fixes[:, :3], origin) + offset, origin
    )


# Each changes rows in place, given the seconds since it began, and a complex size of 1 to 2.
def _jump(rows, t, size):
    displace(rows, 15 * size)


def _run_away(rows, t, size):
    displace(rows, 1.5 * size * t)


def _freeze(rows, t, size):
    rows[:] = rows[0]


def _spin(rows, t, size):
    rows[:, 0] += abs(size)


def _disturb(rows, t, size):
    rows[:, :2] += 10e-6 * np.array([size.real, size.imag])


def _step(rows, t, size):
    rows[:, :3] += 0.015 * np.array([size.real / 2, 0, np.copysign(abs(size), size.imag)])


def _knock(rows, t, size):
    rows[:, 2:5] += 2 * size.real, 15 * size.real, 15 * size.imag


class Mishap(NamedTuple):
    role: Role
    lasts: float  # s
    change: Callable


MISHAPS = {
    "fixes jump": Mishap(Role.GNSS, 8, _jump),
    "fixes run away": Mishap(Role.GNSS, 8, _run_away),
    "fixes freeze": Mishap(Role.GNSS, 8, _freeze),
    "wheels spin": Mishap(Role.WHEEL, 6, _spin),
    "compass is disturbed": Mishap(Role.MAG, 15, _disturb),
    "gyroscope's bias steps": Mishap(Role.IMU, 15, _step),
    "IMU freezes": Mishap(Role.IMU, 3, _freeze),
    "IMU is knocked": Mishap(Role.IMU, 0.12, _knock),
}


def spoilt(samples, mishap, start, size=1.5j):
    samples, mask = copied(samples), during(samples, mishap.role, start, start + mishap.lasts)
    rows = samples.values[mask]
    mishap.change(rows, seconds(samples[mask]) - start, size)
    samples.values[mask] = rows
    return samples


class Trial(NamedTuple):
    simulation: object
    mishap: Mishap
    start: float
    samples: object

    def span(self, estimates):
        return after(estimates, self.start, self.start + self.mishap.lasts + RECOVERY)


def trial(kind, seed):
    rng, mishap = np.random.default_rng([seed, list(MISHAPS).index(kind)]), MISHAPS[kind]
    s, start = robot(seed), rng.uniform(25, 40)
    size = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    samples = s.samples[seconds(s.samples) < start + mishap.lasts + RECOVERY]
    return Trial(s, mishap, start, spoilt(samples, mishap, start, size))


class Cost(NamedTuple):
    error: float  # m, the greatest
    limit: float
    sigmas: float

    @property
    def fails(self):
        return not self.error <= self.limit

    @property
    def is_overconfident(self):
        return self.fails and not self.sigmas <= 5


def cost(name, t, estimates):
    """Compare a spoilt run with one that lacks the spoilt samples: half as much again, and 1 m.

    An IMU's fault is compared with the worse of a sound run and the fixes alone.
    """
    s, role = t.simulation, t.mishap.role
    sound = s.samples[: len(t.samples)]
    if role == Role.IMU:
        fixes = after(of_role(sound, Role.GNSS), t.start)
        placed = geodesy.geodetic_to_enu(fixes.values[:, :3], s.origin)
        floor = np.hypot(
            *(placed - s.position[np.searchsorted(s.stamps, fixes.stamps)]).T[:2]
        ).max()
    else:
        sound, floor = sound[~during(sound, role, t.start, t.start + t.mishap.lasts)], 0.0
    baseline = max(position_error(s, t.span(run(name, s, sound)[1])).max(), floor)
    estimates = t.span(estimates)
    error, stddev = position_error(s, estimates), np.hypot(*estimates.pose_stddev[:, :2].T)
    return Cost(error.max(), 1.5 * baseline + 1, (error / stddev.clip(0.15)).max())
