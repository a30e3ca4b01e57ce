"""An IMU's wrong units and signs, as gravity and the other inputs show them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kf_fusion import geodesy, rotations
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import Suspect
from kf_fusion.calibration.survey import LEANING, lean
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Severity
from kf_fusion.geometry.earth import STANDARD_GRAVITY
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

_FORCE_EVENTS = ("in_g", "no_gravity", "wrong_scale")
_FORCE_UNITS = (1.0, STANDARD_GRAVITY, STANDARD_GRAVITY / 1000, 0.01, 0.001)  # m/s² in each
_DEGREE = 0.0174533  # rad
_WINDOW = 1.0  # s over which two sensors' motions are compared
_FEWEST = 3  # windows
_BRISK = 1.5  # rad/s; a gyroscope that reads less may as well be in either unit
# A gyroscope's reading over another input's. Skid-steer wheels overstate a turn, and a compass
# understates it.
_AS_IN_DEGREES, _AS_IN_RADIANS = (20.0, 200.0), 5.0
_LEAST_CHORD = 1.0  # m between fixes that give a course
_INVERTED = math.pi - 0.4  # rad
_COHERENT = 0.8  # the correlation at which two sensors have seen the same motion
_LEAST_TURN = 0.05  # rad/s RMS


def _means(times: Array, values: Array, edges: Array) -> Array:
    """Return the mean of each column between each two edges."""
    total = np.cumsum(values * np.diff(times, prepend=times[0])[:, None], axis=0)
    return np.diff(_sampled(times, total, edges), axis=0) / _WINDOW


def _sampled(times: Array, values: Array, at: Array) -> Array:
    return np.column_stack([np.interp(at, times, c, np.nan, np.nan) for c in values.T])


def _edges(times: Array) -> Array:
    """Return the windows' edges. They follow the samples, so that a wild stamp adds only one."""
    return np.unique(np.floor(times / _WINDOW)) * _WINDOW


def _feels_gravity(run: Evidence, readings: Array) -> bool:
    """Tell gravity, in any unit, from a vehicle's own acceleration, which is level and varies."""
    low, typical = np.percentile(np.linalg.norm(readings, axis=1), (10, 50))
    _, both = run.readings(run.imu, "acceleration", "orientation")
    both = both[both[:, 3:6].any(axis=1)]  # a driver with no orientation may leave w at 1
    upward = np.median(rotations.rotate(both[:, 3:], both[:, :3])[:, 2]) if len(both) else typical
    return bool(
        low > 0.6 * typical and max(abs(upward), np.median(np.abs(readings[:, 2]))) > typical / 2
    )


def accelerometer(run: Evidence) -> Iterator[Suspect]:
    _, readings = run.readings(run.imu, "acceleration")
    names = {p.name for p in run.engine.problems()}
    if not len(readings) or not readings.any() or run.core.name == "mekf":
        return
    scale, removed = (
        run.parameters["imu.accelerometer_scale"],
        run.parameters["imu.gravity_removed"],
    )
    typical = np.median(np.linalg.norm(readings, axis=1))
    unit = next((u for u in _FORCE_UNITS if 0.8 < u * typical / STANDARD_GRAVITY < 1.3), None)
    has_gravity = _feels_gravity(run, readings)
    reads = f"the accelerometer reads {typical * abs(scale):.3g}"
    if removed and has_gravity and unit == 1.0:
        cause = f"{reads} m/s², so gravity is there and is being added twice"
        yield Suspect(
            "imu", "double_gravity", Severity.ERROR, cause, [{"imu.gravity_removed": False}]
        )
    elif names.isdisjoint(_FORCE_EVENTS):
        return
    elif has_gravity and (unit or typical > STANDARD_GRAVITY) and unit != scale:
        factor = unit or float(f"{STANDARD_GRAVITY / typical:.4g}")
        in_g = (unit, scale) == (STANDARD_GRAVITY, 1.0)
        cause = f"{reads}, so it is in g" if in_g else f"{reads} where gravity is 9.8 m/s²"
        cures = [{"imu.accelerometer_scale": factor}]
        name, advice = "in_g" if in_g else "wrong_scale", "have the driver publish m/s²"
        yield Suspect("imu", name, Severity.ERROR, cause, cures, advice, _FORCE_EVENTS)
    elif typical * abs(scale) < STANDARD_GRAVITY / 2:
        advice = (
            "turn off the driver's gravity removal, since gravity cannot be put back "
            "(imu.gravity_removed) without a true orientation in the same messages"
        )
        cause, cures = f"{reads} m/s², with no gravity", [{"imu.gravity_removed": True}]
        yield Suspect("imu", "no_gravity", Severity.ERROR, cause, cures, advice, _FORCE_EVENTS)


def _angles(a: Array, b: Array) -> Array:
    cosine = np.sum(a * b, axis=1) / np.maximum(
        np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1), 1e-300
    )
    return np.arccos(cosine.clip(-1, 1))


def _turn_rates(run: Evidence, each: Input, edges: Array) -> Iterator[Array]:
    """Yield how fast an input has seen the robot turn in each window, in each way that it can."""
    times, rate = run.readings(each, "angular_velocity.z")
    if each.role == Role.WHEEL and rate.any():
        yield np.abs(_means(times, rate, edges)[:, 0])
    times, q = run.readings(each, "orientation")
    if q.any():
        q = q[np.searchsorted(times, edges).clip(0, len(q) - 1)]
        turns = 2 * np.minimum(_angles(q[1:], q[:-1]), _angles(q[1:], -q[:-1]))
        yield np.where(q[1:].any(axis=1) & q[:-1].any(axis=1), turns, np.nan) / _WINDOW
    if each.role == Role.MAG and (found := run.readings(each, "vector"))[1].any():
        field = _sampled(*found, edges)
        yield _angles(field[1:], field[:-1]) / _WINDOW
    if each.role == Role.GNSS and len((found := run.readings(each, "position.x", "position.y"))[0]):
        places = np.column_stack([found[1], 0 * found[0]])
        track = geodesy.geodetic_to_enu(places, places[0])
        here, before, after = (
            _sampled(found[0], track, edges[1:] + k * _WINDOW) for k in (-0.5, -2.5, 1.5)
        )
        moving = np.linalg.norm(after - here, axis=1) > _LEAST_CHORD
        yield np.where(moving, _angles(after - here, here - before), np.nan) / (2 * _WINDOW)


def _shown_in_degrees(run: Evidence) -> str | None:
    """Return an input that saw the gyroscope's turns some 57 times smaller, if none objects."""
    times, rate = run.readings(run.imu, "angular_velocity")
    if len(times) < 2:
        return None
    edges = _edges(times)
    ours = np.linalg.norm(_means(times, rate, edges), axis=1) * abs(
        run.parameters["imu.gyroscope_scale"]
    )
    if np.sum(ours > _BRISK) < _FEWEST:
        return None
    witness = None
    for each in run.streams:
        for theirs in _turn_rates(run, each, edges):
            both = (ours > max(_BRISK, np.nanpercentile(ours, 95) / 2)) & np.isfinite(theirs)
            ratio = (
                np.median(ours[both] / np.maximum(theirs[both], 1e-9))
                if both.sum() >= _FEWEST
                else np.inf
            )
            if ratio < _AS_IN_RADIANS and np.median(ours[both]) < math.pi / _WINDOW:
                return None
            if _AS_IN_DEGREES[0] < ratio < _AS_IN_DEGREES[1]:
                witness = witness or (
                    "its own orientation" if each == run.imu else f"the {each.label} input"
                )
    return witness


def gyroscope(run: Evidence) -> Iterator[Suspect]:
    scale = run.parameters["imu.gyroscope_scale"]
    noticed = any(p.name == "in_degrees" for p in run.engine.problems())
    if noticed or (witness := _shown_in_degrees(run)):
        cause = (
            "the gyroscope reads far more than the robot can have turned"
            if noticed
            else f"the gyroscope reads dozens of times the turn that {witness} shows"
        ) + ", so it is in deg/s"
        cures = [{"imu.gyroscope_scale": _DEGREE if scale == 1 else round(scale * _DEGREE, 5)}]
        advice = "have the driver publish rad/s" if noticed else ""
        yield Suspect("imu", "in_degrees", Severity.ERROR, cause, cures, advice, ["in_degrees"])
        return
    turning, ratio = _beside_wheels(run)
    if turning > _COHERENT and _AS_IN_DEGREES[0] < 1 / ratio < _AS_IN_DEGREES[1]:
        cause = "the wheels show far more turn, as if the rate were converted from deg/s twice"
        cures = [{"imu.gyroscope_scale": round(scale / _DEGREE, 3)}]
        yield Suspect("imu", "too_slow", Severity.ERROR, cause, cures)


def _beside_wheels(run: Evidence) -> tuple[float, float]:
    """Return the correlation of the gyroscope's yaw rate with the wheels', and their ratio.

    The correlation is zero if the motion does not show it.
    """
    wheels = next((each for each in run.streams if each.role == Role.WHEEL), run.imu)
    at, turn = run.readings(wheels, "angular_velocity.z")
    times, rate = run.readings(run.imu, "angular_velocity")
    mountings = run.core.mountings
    if wheels == run.imu or min(len(at), len(times)) < 2 or mountings.of(wheels).rotation[3] < 0.99:
        return 0.0, 1.0
    edges, rate = _edges(times), rate * run.parameters["imu.gyroscope_scale"]
    ours = rotations.rotate(mountings.of(run.imu).rotation, _means(times, rate, edges))[:, 2]
    theirs = _means(at, turn, edges)[:, 0]
    ours, theirs = (values[np.isfinite(ours + theirs)] for values in (ours, theirs))
    if len(ours) < 3 * _FEWEST or theirs.std() < _LEAST_TURN or not ours.std():
        return 0.0, 1.0
    return float(np.corrcoef(ours, theirs)[0, 1]), float(ours.std() / theirs.std())


def signs(run: Evidence) -> Iterator[Suspect]:
    """Suspect a sign that no mounting explains: gravity and the wheels disagree on what is up."""
    scale = run.parameters["imu.accelerometer_scale"]
    if not len(force := run.readings(run.imu, "acceleration")[1]) or run.core.name == "mekf":
        return
    tilt = lean(np.array(run.core.mountings.of(run.imu).rotation), np.median(force, axis=0) * scale)
    turning, _ = _beside_wheels(run)
    if tilt > _INVERTED and turning > _COHERENT:
        cause = "gravity reads downward, though the wheels show the gyroscope to be upright"
        cures = [{"imu.accelerometer_scale": -scale}]
        advice = "have the driver publish +9.8 m/s² upward at rest"
        yield Suspect(
            "imu", "gravity_sign", Severity.WARNING, cause, cures, advice, ["not_upright"]
        )
    elif tilt < LEANING and turning < -_COHERENT:
        cause = "the gyroscope and the wheels turn in opposite senses"
        advice = "a left turn must be positive in both, so mend the driver that has it negative"
        yield Suspect("imu", "opposite_turns", Severity.WARNING, cause, [], advice)
