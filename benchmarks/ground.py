"""Random ground robots, scored against dead reckoning by their wheels and gyroscope."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kf_fusion import Samples, fuse
from kf_fusion.simulation.ground import Leg, Robot, simulate_ground
from kf_fusion.sources.registry import Role

DRIVES = ("differential", "skid-steer", "mecanum", "Ackermann")
FACTOR, MARGIN = 1.5, 0.05  # no error may exceed this times the baseline's, plus so many metres
_DURATION = 60.0  # s


class Score(NamedTuple):
    """The largest horizontal errors, m."""

    map: float
    odom: float
    baseline: float

    @property
    def holds(self) -> bool:
        return max(self.map, self.odom) <= FACTOR * self.baseline + MARGIN


def dead_reckon(samples: Samples) -> Any:
    """Return x + iy at each IMU sample: the wheels' velocity along the integrated gyroscope.

    While the wheels read zero it holds still, and averages the bias.
    """
    place, yaw, total, count, last, track = 0j, 0.0, 0.0, 0, None, []
    wheels = samples[samples.roles == Role.WHEEL]
    imu = samples[samples.roles == Role.IMU]
    latest = np.searchsorted(wheels.stamps, imu.stamps, "right") - 1
    for stamp, rate, twist in zip(
        imu.stamps, imu.values[:, 2], wheels.values[latest, :3], strict=True
    ):
        dt, last = (stamp - (last or stamp)) * 1e-9, stamp
        if twist.any():
            turn = (rate - total / max(count, 1)) * dt
            place += complex(*twist[:2]) * np.exp(1j * (yaw + turn / 2)) * dt
            yaw += turn
        else:
            total, count = total + rate, count + 1
        track.append(place)
    return np.array(track)


def _legs(rng: np.random.Generator, drive: str, ramp: float) -> list[Leg]:
    top, legs = rng.uniform(0.2, 1.5), [Leg(rng.uniform(1.0, 5.0))]
    while sum(leg.duration for leg in legs) < _DURATION:
        speed = top * rng.uniform(0.4, 1.0) * rng.choice([1, 1, 1, -1])
        turn, kind = rng.uniform(0.2, 1.0) * rng.choice([-1, 1]), rng.integers(5)
        if kind == 0:
            legs.append(Leg(ramp + rng.uniform(0.5, 3.0)))
        elif kind == 1 and drive != "Ackermann":
            legs.append(Leg(rng.uniform(1.0, 4.0), 0.0, turn))
        elif kind == 2 and drive == "mecanum":
            legs.append(
                Leg(rng.uniform(2.0, 6.0), speed * rng.integers(2), 0.0, top * np.sign(turn))
            )
        else:
            legs.append(
                Leg(rng.uniform(2.0, 8.0), speed, 0.0 if kind == 3 else turn * min(abs(speed), 1))
            )
    return legs


def draw(seed: int) -> tuple[str, list[Leg], Robot]:
    rng = np.random.default_rng([seed, 2])
    drive = DRIVES[seed % len(DRIVES)]
    skids = drive == "skid-steer"
    robot = Robot(
        ramp=rng.choice([0.0, 0.03, 0.1, 0.3, 1.0, 2.0]),
        imu_rate=rng.choice([10.0, 20.0, 50.0, 100.0, 200.0]),
        imu_window=rng.choice([0.0, 1.0, 3.0]),
        gyroscope_bias=rng.normal(size=3) * rng.choice([0.001, 0.01, 0.03]),
        gyroscope_drift=rng.normal() * rng.choice([0.0, 2e-5]),
        gyroscope_noise_density=rng.choice([5e-5, 2e-4, 5e-4]),
        accelerometer_bias=rng.normal(size=3) * 0.1,
        vibration=rng.choice([0.0, 0.1, 0.5, 1.5]),
        wheel_rate=rng.choice([10.0, 20.0, 50.0]),
        wheel_noise=rng.choice([0.0, 0.005, 0.02]),
        wheel_scale=1 + rng.normal() * 0.005,
        turn_scale=rng.uniform(1.2, 2.0) if skids else 1 + rng.normal() * 0.03,
        veer=rng.normal() * (0.03 if skids else 0.004),
        wheel_variance=rng.choice([0.0, 1e-5, 1e-3]),
    )
    return drive, _legs(rng, drive, robot.ramp), robot


def score(seed: int, name: str = "eskf") -> Score:
    _, legs, robot = draw(seed)
    s = simulate_ground(legs, robot, seed)
    e = fuse(s.samples, name, {"platform": "wheeled" if seed % 3 else "generic"})
    truth = s.position[:, :2] @ (1, 1j)
    tracks = (
        e.position[:, :2] @ (1, 1j),
        e.local_position[:, :2] @ (1, 1j),
        dead_reckon(s.samples),
    )
    return Score(*(float(np.abs(track - truth).max()) for track in tracks))


def main() -> None:
    scores = [score(seed) for seed in range(200)]
    table = np.array(scores)
    for name, column in zip(Score._fields, table.T, strict=True):
        excess = (column / (FACTOR * table[:, 2] + MARGIN)).max()
        print(
            f"{name:9} median {np.median(column):.3f} m, worst {column.max():.2f} m, "
            f"at most {excess:.2f} of its limit"
        )
    print(
        f"above the limit: {[seed for seed, each in enumerate(scores) if not each.holds] or 'none'}"
    )
