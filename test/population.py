"""Seeded robots of six kinds, run with no tuning, and the rules that each estimate must keep.

    python test/population.py FIRST COUNT

prints each robot that breaks a rule, and then the share of robots that break each:

    worse          its error exceeds 1.25 times that of its best input alone, plus 3 cm
    overconfident  its position or yaw is more than 4 σ off for over 5% of the time
    alarmed        it warns, although every sensor is sound
    stranded       20 s after a moment of nonsense from the IMU, its error still exceeds twice that
                   of the sound run, plus 0.5 m

The error is that of the horizontal position. Where no input measures position, it is the error of
the displacement over 10 s.
"""

import argparse
import json
from typing import NamedTuple

import numpy as np
from helpers import SECOND, after, attitude_error, copied, during, rms, seconds
from sensors import Mount, moved, pressure, twist

from kf_fusion import Engine, Samples, Simulation, geodesy, rotations
from kf_fusion.simulation.ground import Leg, Robot, about_vertical, simulate_ground
from kf_fusion.simulation.result import gauss_markov
from kf_fusion.simulation.vehicle import Sensors, simulate_vehicle
from kf_fusion.sources.registry import Role

RULES = ("worse", "overconfident", "alarmed", "stranded")
DURATION, SETTLED, NONSENSE, RECOVERED, SPAN = 80.0, 20.0, 35.0, 55.0, 10.0  # s
GRAVITY = 9.81


class Track(NamedTuple):
    """The base frame's positions. With orientations, only its displacements are scored."""

    stamps: np.ndarray
    position: np.ndarray
    orientation: np.ndarray | None = None


class Case(NamedTuple):
    truth: Simulation
    inputs: list[Samples]
    parameters: dict
    alone: Track  # by the best input
    about: str
    sound: bool = True


# Motion


def waves(rng, amplitude, shortest, longest):
    """Return a smooth random function of time with this RMS, and periods between these, in s."""
    rates, phases = 2 * np.pi / rng.uniform(shortest, longest, 3), rng.uniform(0, 2 * np.pi, 3)
    return lambda t: amplitude * np.sqrt(2 / 3) * np.sin(np.outer(t, rates) + phases).sum(axis=1)


def under_way(t, wait=4.0, ramp=3.0):
    """Rise smoothly from 0, while the robot waits, to 1."""
    return np.tanh(np.maximum(t - wait, 0.0) / ramp) ** 2


def along(yaw, forward, left, up):
    return rotations.rotate(about_vertical(yaw), np.column_stack([forward, left, up]))


def derivative(function, t):
    return (function(t + 1e-3) - function(t - 1e-3)) / 2e-3


def gait(rng, speed, step_rate, bob, sway, first_yaw, crab):
    """A body that bobs by `bob` m and rocks by `sway` rad with each step."""
    heading, pace, aside = waves(rng, 1.0, 25, 70), waves(rng, 0.2, 8, 30), waves(rng, crab, 9, 30)

    def path(t):
        on, phase = under_way(t), 2 * np.pi * step_rate * t
        yaw = first_yaw + on * heading(t)
        forward = speed * (1 + pace(t) + 0.08 * np.sin(phase))
        up = bob * 2 * np.pi * step_rate * np.cos(phase)
        roll, pitch = on * sway * np.sin(phase / 2), on * sway * np.sin(phase + 1)
        velocity = along(yaw, forward, aside(t), up) * on[:, None]
        return velocity, rotations.from_euler(np.column_stack([roll, pitch, yaw]))

    return path


# Sensors


def simulate(rng, path, **sensors):
    """Simulate a consumer IMU, and of the other sensors only those that are given a rate."""
    errors = Sensors(
        gyroscope_noise_density=rng.uniform(1e-4, 6e-4),
        accelerometer_noise_density=rng.uniform(1e-3, 8e-3),
        gyroscope_bias=rng.normal(size=3) * 0.005,
        accelerometer_bias=rng.normal(size=3) * 0.06,
        scale_error=0.004,
        misalignment=0.002,
        **{"gnss_rate": 0, "velocity_rate": 0, "mag_rate": 0, **sensors},
    )
    return simulate_vehicle(path, DURATION, errors, draw_seed(rng))


def draw_seed(rng):
    return int(rng.integers(2**31))


def of_role(truth, *roles):
    return truth.samples[np.isin(truth.samples.roles, roles)]


def reported(rng, variance):
    """Return a variance as a driver gives it: missing, or with a σ that is out by up to twice."""
    return np.asarray(variance) * rng.choice([0.0, 0.25, 1.0, 4.0])


def stamped_late(samples, delay):
    return Samples(samples.stamps + round(delay * SECOND), samples.roles, samples.values)


def receiver(rng, truth, every, noise, wander, delay, arm=(0.0, 0.0, 0.0)):
    """Return fixes that wander and are stamped late, and the track that they give alone."""
    stamps, shape = truth.stamps[::every] + round(delay * SECOND), np.array([1, 1, 2])
    slow = gauss_markov(draw_seed(rng), seconds(truth)[::every], rng.uniform(20, 100))
    base = truth.position[::every] + (rng.normal(size=slow.shape) * noise + slow * wander) * shape
    antenna = base + rotations.rotate(truth.orientation[::every], arm)
    variance = reported(rng, (noise**2 + wander**2) * shape**2)
    fixes = Samples.gnss(stamps, geodesy.enu_to_geodetic(antenna, truth.origin), variance)
    return fixes, Track(stamps, base)


# The kinds of robot


def legged(rng):
    """A trotting robot, whose legs give a twist that reads high because its feet slip."""
    speed, slip = rng.uniform(0.5, 1.3), rng.uniform(0.01, 0.06)
    path = gait(rng, speed, rng.uniform(2, 3), 0.012, 0.025, 0.0, 0.15)
    truth = simulate(rng, path, imu_rate=100)
    stamps, q = truth.stamps[::2], truth.orientation[::2]
    velocity = twist(truth, stddev=0.03, every=2, seed=draw_seed(rng)).values[:, :3] * (1 + slip)
    legs = Samples.twist(stamps, velocity, reported(rng, 0.03**2))
    alone = Track(stamps, np.cumsum(rotations.rotate(q, velocity), axis=0) / 50, q)
    about = f"{speed:.1f} m/s, slip {slip:.0%}"
    return Case(truth, [of_role(truth, Role.IMU), legs], {"twist.topic": "legs"}, alone, about)


def mecanum(rng):
    """A base whose rollers slip when it drives sideways, with a localiser that wanders."""
    commands = rng.uniform(-1, 1, (19, 3)) * (0.7, 0.5, 0.5) * (rng.random((19, 3)) < 0.65)
    robot = Robot(imu_rate=50.0, wheel_scale=rng.uniform(0.98, 1.03), turn_scale=1.08)
    truth = simulate_ground([Leg(4), *(Leg(4, *c) for c in commands)], robot, draw_seed(rng))
    counted, slip = of_role(truth, Role.WHEEL), rng.uniform(0.03, 0.15)
    wheels = Samples.wheel(
        counted.stamps, counted.values[:, :3] * (1, 1 + slip, 1), reported(rng, 1e-3)
    )
    every, wander = rng.choice([5, 25]), rng.uniform(0.01, 0.05)
    slow = gauss_markov(draw_seed(rng), seconds(truth)[::every], 10.0)
    error = slow * wander + rng.normal(size=slow.shape) * 0.01  # x, y and twice the yaw
    alone = Track(truth.stamps[::every], truth.position[::every] + error * (1, 1, 0))
    q = rotations.multiply(about_vertical(error[:, 2] / 2), truth.orientation[::every])
    variance = reported(rng, (wander**2 + 0.01**2) * np.array([1, 1, 0, 0, 0, 0.25]))
    inputs = [of_role(truth, Role.IMU), wheels, Samples.pose(*alone[:2], q, variance)]
    about = f"sideways slip {slip:.0%}, poses at {50 / every:.0f} Hz wander by {wander:.2f} m"
    return Case(truth, inputs, {"platform": "wheeled", "pose.topic": "pose"}, alone, about)


def tractor(rng):
    """Its base frame is far ahead of the rear axle, and so moves sideways in each turn."""
    speed, ahead, first_yaw = rng.uniform(1.5, 4), rng.uniform(1, 2.5), rng.uniform(-3, 3)
    heading, pace = waves(rng, 1.3, 25, 60), waves(rng, 0.15, 10, 40)
    roll, pitch = waves(rng, 0.02, 2, 9), waves(rng, 0.015, 3, 12)

    def angles(t):
        turned = np.column_stack([roll(t), pitch(t), heading(t)]) * under_way(t, ramp=8)[:, None]
        return rotations.from_euler(turned + np.array([0, 0, first_yaw]))

    def path(t):
        axle = (
            rotations.rotate(angles(t), (1, 0, 0)) * (speed * under_way(t) * (1 + pace(t)))[:, None]
        )
        swing = derivative(lambda t: rotations.rotate(angles(t), (ahead, 0, 0)), t)
        return axle + swing, angles(t)

    truth = simulate(rng, path, imu_rate=50, wheel_rate=25, wheel_scale=rng.uniform(1, 1.08))
    rtk, delay, arm = rng.random() < 0.6, rng.uniform(0, 0.08), [-0.5, 0.0, 2.0]
    fixes, alone = receiver(rng, truth, 10, *((0.01, 0.01) if rtk else (0.15, 0.8)), delay, arm)
    parameters = {"platform": "wheeled", "gnss.lever_arm": arm}
    if told := rng.random() < 0.5:
        parameters["wheel.lever_arm"] = [-ahead, 0.0, 0.0]
    about = (
        f"axle {ahead:.1f} m behind and {'' if told else 'not '}declared, "
        f"{'RTK' if rtk else 'plain'} fixes {delay:.2f} s late"
    )
    return Case(truth, [of_role(truth, Role.IMU, Role.WHEEL), fixes], parameters, alone, about)


def aeroplane(rng):
    """A fixed wing with an IMU at 25 Hz, which takes off and banks through turns in a wind."""
    speed, first_yaw, wind = rng.uniform(15, 28), rng.uniform(-3, 3), rng.normal(size=3) * (3, 3, 0)
    heading, climb, gusts = (
        waves(rng, 1.3, 25, 60),
        waves(rng, 0.08, 15, 40),
        waves(rng, 0.04, 1, 4),
    )

    def yaw(t):
        return first_yaw + under_way(t, 10, 8) * heading(t)

    def path(t):
        airspeed, aloft = speed * under_way(t, ramp=5), under_way(t, 9)
        bank = -np.arctan(airspeed * derivative(yaw, t) / GRAVITY) + aloft * gusts(t)
        slope = aloft * (0.05 + climb(t))
        q = rotations.from_euler(np.column_stack([bank, -slope - 0.06 * aloft, yaw(t)]))
        return along(yaw(t), airspeed, 0 * t, airspeed * slope) + np.outer(aloft, wind), q

    compass, delay = rng.random() < 0.5, rng.uniform(0, 0.15)
    truth = simulate(rng, path, imu_rate=25, velocity_rate=5, mag_rate=12.5 * compass)
    fixes, alone = receiver(rng, truth, 5, 0.2, rng.uniform(0.5, 1.5), delay)
    inputs = [
        of_role(truth, Role.IMU, Role.MAG),
        fixes,
        stamped_late(of_role(truth, Role.GNSS_VELOCITY), delay),
        pressure(truth, stddev=0.3, every=2, seed=draw_seed(rng), water=False),
    ]
    about = f"{speed:.0f} m/s, {'a' if compass else 'no'} compass, fixes {delay:.2f} s late"
    return Case(truth, inputs, {"pressure.topic": "pressure"}, alone, about)


def indoor_drone(rng):
    """A multirotor with only visual odometry, which drifts, and may stumble for a few frames."""
    axes = [waves(rng, size, 5, 16) for size in (0.6, 0.6, 0.2)]
    heading = waves(rng, 0.9, 15, 40)

    def velocity(t):
        return np.column_stack([axis(t) for axis in axes]) * under_way(t)[:, None]

    def path(t):
        yaw = under_way(t) * heading(t)
        thrust = derivative(velocity, t) + np.array([0, 0, GRAVITY])
        x, y, z = rotations.rotate(about_vertical(-yaw), thrust).T
        angles = np.column_stack([-np.arctan2(y, np.hypot(x, z)), np.arctan2(x, z), yaw])
        return velocity(t), rotations.from_euler(angles)

    truth, camera = simulate(rng, path, imu_rate=100), Mount(arm=(0.1, 0.0, 0.0))
    times, scale, delay = seconds(truth)[::5], rng.uniform(0.98, 1.02), rng.uniform(0, 0.03)
    steps = rng.normal(size=(len(times), 6)) * np.repeat((0.002, 0.0005), 3)
    steps *= under_way(times)[:, None]
    stumbles = rng.random() < 0.6
    if stumbles:
        frame = rng.integers(22 * 20, 30 * 20)
        steps[frame : frame + 4] += rng.normal(size=(4, 6)) * np.repeat((0.1, 0.015), 3)
    drift = rotations.from_rotation_vector(np.cumsum(steps[:, 3:], axis=0))
    travel = np.diff(truth.position[::5], axis=0, prepend=truth.position[:1]) * scale
    position = np.cumsum(rotations.rotate(drift, travel) + steps[:, :3], axis=0)
    q = rotations.multiply(drift, truth.orientation[::5])
    alone = Track(truth.stamps[::5] + round(delay * SECOND), position, q)
    seen = Samples.odometry(alone.stamps, position + rotations.rotate(q, camera.arm), q)
    inputs = [of_role(truth, Role.IMU), moved(seen, ..., (2, -1, 0), (0, 0, rng.uniform(-3, 3)))]
    parameters = {"odometry.topic": "camera/odom", "odometry.lever_arm": list(camera.arm)}
    about = f"{'a stumble' if stumbles else 'no stumble'}, frames {delay:.3f} s late"
    return Case(truth, inputs, parameters, alone, about, sound=not stumbles)


def walker(rng):
    """Someone who holds a phone, whose smooth fixes come once a second and wander by metres."""
    path = gait(
        rng, rng.uniform(1.1, 1.6), rng.uniform(1.7, 2), 0.02, 0.05, rng.uniform(-3, 3), 0.1
    )
    compass, wander, delay = rng.random() < 0.7, rng.uniform(1.5, 4), rng.uniform(0, 0.3)
    truth = simulate(rng, path, imu_rate=50, mag_rate=25 * compass)
    fixes, alone = receiver(rng, truth, 50, 0.3, wander, delay)
    about = (
        f"{'a' if compass else 'no'} compass, fixes wander by {wander:.1f} m, {delay:.2f} s late"
    )
    return Case(truth, [of_role(truth, Role.IMU, Role.MAG), fixes], {}, alone, about)


KINDS = (legged, mecanum, tractor, aeroplane, indoor_drone, walker)


# The rules


def true_at(truth, stamped, values):
    return np.column_stack([np.interp(seconds(stamped), seconds(truth), v) for v in values.T])


def error_of(truth, track, start):
    """Return the RMS horizontal error from a time on, in m."""
    times, true = seconds(track), true_at(truth, track, truth.position)
    if track.orientation is None:
        scored = (times >= start) & (times <= seconds(truth)[-1])
        return rms(np.hypot(*(track.position - true)[scored, :2].T))
    begins = np.arange(start, DURATION - SPAN, 0.5)
    first, last = np.searchsorted(times, begins), np.searchsorted(times, begins + SPAN)
    attitude = truth.orientation[np.searchsorted(truth.stamps, track.stamps[first])]
    turn = rotations.multiply(attitude, rotations.inverse(track.orientation[first]))
    travel = rotations.rotate(turn, track.position[last] - track.position[first])
    return rms(np.hypot(*(travel - true[last] + true[first])[:, :2].T))


def track_of(case, estimates):
    if case.alone.orientation is not None:
        return Track(estimates.stamps, estimates.position, estimates.orientation)
    if case.truth.origin is None:
        return Track(estimates.stamps, estimates.position)
    return Track(estimates.stamps, geodesy.geodetic_to_enu(estimates.geodetic, case.truth.origin))


def share_beyond_four_sigma(case, estimates):
    """Return it for the position and for the yaw."""
    truth, stddev = case.truth, estimates.pose_stddev
    error = track_of(case, estimates).position - true_at(truth, estimates, truth.position)
    return (
        np.mean(np.hypot(*error[:, :2].T) > 4 * np.hypot(*stddev[:, :2].T)),
        np.mean(np.abs(attitude_error(truth, estimates)[:, 2]) > 4 * stddev[:, 5]),
    )


def with_nonsense(rng, samples):
    """Return the samples with 0.3 s of false readings, which are within an IMU's range."""
    spoilt = copied(samples)
    moment = during(spoilt, Role.IMU, NONSENSE, NONSENSE + 0.3)
    spoilt.values[moment, :6] += rng.normal(size=6) * np.repeat((1.0, 8.0), 3)
    return spoilt


def judge(seed):
    """Return a robot's description, and each rule that it breaks with the figures that show it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    case = kind(rng)
    samples, engine = Samples.merge(*case.inputs), Engine("eskf", case.parameters)
    estimates = after(engine.feed(samples), SETTLED)
    spoilt = after(Engine("eskf", case.parameters).feed(with_nonsense(rng, samples)), SETTLED)

    track, broken = track_of(case, estimates), {}
    ours, alone = (error_of(case.truth, each, SETTLED) for each in (track, case.alone))
    if not ours <= 1.25 * alone + 0.03:
        broken["worse"] = f"{ours:.2f} m, and {alone:.2f} m alone"
    position, yaw = share_beyond_four_sigma(case, estimates)
    if max(position, yaw) > 0.05:
        broken["overconfident"] = f"position {position:.0%} of the time, yaw {yaw:.0%}"
    warnings = [f"{p.role} {p.name}" for p in engine.problems() if p.severity > 0]
    if case.sound and warnings:
        broken["alarmed"] = ", ".join(warnings)
    sound, left = (error_of(case.truth, t, RECOVERED) for t in (track, track_of(case, spoilt)))
    if not left <= 2 * sound + 0.5:
        broken["stranded"] = f"{left:.2f} m, and {sound:.2f} m when sound"
    return f"{kind.__name__} ({case.about})", broken


def survey(seeds):
    """Return the share of robots that break each rule, and a line for each such robot."""
    judged = {seed: judge(seed) for seed in seeds}
    shares = {r: sum(r in broken for _, broken in judged.values()) / len(judged) for r in RULES}
    lines = [
        f"{seed} {about}: " + "; ".join(f"{rule}: {why}" for rule, why in broken.items())
        for seed, (about, broken) in judged.items()
        if broken
    ]
    return shares, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, help="the first robot's seed")
    parser.add_argument("count", type=int)
    args = parser.parse_args()
    shares, lines = survey(range(args.first, args.first + args.count))
    print(*lines, json.dumps({rule: round(share, 3) for rule, share in shares.items()}), sep="\n")


if __name__ == "__main__":
    main()
