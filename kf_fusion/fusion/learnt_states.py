"""The added states that are worth keeping between runs: scale errors, and a localiser's map."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kf_fusion.aiding.position import local_map
from kf_fusion.aiding.shared import Aiding
from kf_fusion.fusion.core import Core
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.quaternion import wrap
from kf_fusion.geometry.vector import add, horizontal, norm, sub, take, variances
from kf_fusion.inertial import sample, scale_errors
from kf_fusion.inertial.navigation import covariance
from kf_fusion.inertial.state import POSITION
from kf_fusion.jit.kernels import Array
from kf_fusion.sources import initial_pose, wheel
from kf_fusion.sources.initial_pose import Part
from kf_fusion.sources.registry import Role

_TURN_ON = 0.01  # the share of an error's first variance that comes back with every power cycle
_COOLING = 3600.0  # s in which all of it does, since the sensor's temperature changes
_GREATEST_ERROR = 0.3  # of a scale; more is no wear or warmth, but a change of units
_LEAST_VARIANCE = 1e-10  # of a map's place; a state with none could never be corrected


class Belief(NamedTuple):
    values: tuple[float, ...]
    variances: tuple[float, ...]


def aged(variance: float, age: float, stddev: float, walk: float = 0.0) -> float:
    """Widen an error, but not beyond the standard deviation that it has when nothing is known."""
    return min(variance + stddev**2 * (_TURN_ON + age / _COOLING) + walk**2 * age, stddev**2)


def row_of(part: Part, values: Sequence[float] | float, spread: Sequence[float] | float) -> Array:
    """Return the sample that gives a filter these values, with these variances."""
    row = np.zeros(sample.WIDTH)
    row[sample.VALUE], row[sample.VARIANCE], row[initial_pose.PART] = values, spread, part
    return row


def _scaled(core: Core) -> Iterator[tuple[str, range, float, float]]:
    """Yield each sensor's name, its places in `Scales`, its parameter, and its usual prior."""
    for name, first in (
        ("imu.gyroscope", scale_errors.OF_GYROSCOPE),
        ("imu.accelerometer", scale_errors.OF_ACCELEROMETER),
    ):
        given = core.parameters[f"{name}_scale"]
        yield name, range(first, first + 3), given, scale_errors.SCALE_STDDEV
    for each in core.inputs:
        if each.role == Role.WHEEL:
            first, given = scale_errors.OF_INPUTS + each, core.parameters[f"{each.label}.scale"]
            yield each.label, range(first, first + 1), given, wheel.SCALE_STDDEV


def take_scales(core: Core, aiding: Aiding) -> dict[str, Belief]:
    """Return each reading over the truth, and the variance of its relative error.

    That holds whatever the sensor's parameter is, which the user may change between runs.
    """
    P, found = covariance(aiding.nav), {}
    for name, places, given, _ in _scaled(core):
        errors = [
            (aiding.nav.x[i], P[i, i])
            if (i := aiding.scales.states[which])
            else (aiding.scales.values[which], aiding.scales.variances[which])
            for which in places
        ]
        if given and all(variance > 0 for _, variance in errors):
            found[name] = Belief(
                tuple(float((1 + error) / given) for error, _ in errors),
                tuple(float(variance) for _, variance in errors),
            )
    return found


def scale_rows(core: Core, scales: Mapping[str, Belief], age: float) -> Iterator[Array]:
    for name, places, given, stddev in _scaled(core):
        if name not in scales or len(scales[name].values) != len(places):
            continue
        for which, value, variance in zip(places, *scales[name], strict=True):
            if abs(error := value * given - 1) < _GREATEST_ERROR:
                row = row_of(Part.SCALE_ERROR, error, aged(variance, age, stddev))
                row[initial_pose.WHICH] = which
                yield row


def take_map(core: Core, aiding: Aiding) -> Belief | None:
    """Return a localiser's map as `Learnt` has it, if it is known how that lies on the Earth."""
    frame, nav = aiding.frame, aiding.nav
    here = aiding.held.position if nav.observed.unaided else take(nav.x, POSITION)
    if core.tangent is None:
        return None
    if frame.first and nav.observed.heading_known:
        origin, turn = local_map.earth_from_map(frame, nav)
        P, block = covariance(nav), slice(frame.first, frame.first + 3)
        turn_variance = P[frame.first + local_map.TURN, frame.first + local_map.TURN]
        swing = turn_variance * norm(horizontal(sub(here, take(nav.x, block)))) ** 2
        spread = add(add(variances(P, block), aiding.slow_variance), (swing, swing, 0.0))
    elif frame.first == 0 and (expected := frame.expected).saved:  # the localiser has not spoken
        origin, turn, turn_variance = expected.origin, expected.turn, expected.turn_variance
        spread = local_map.expected_variance(expected, here)
    else:
        return None
    place = core.tangent.moved(origin, turn)
    return Belief(tuple(map(float, place)), tuple(map(float, (*spread, turn_variance))))


def map_row(datum: Datum, localiser_map: Belief, position: Belief) -> Array:
    place = Datum(*localiser_map.values)
    x, y, z, turn = (max(each, _LEAST_VARIANCE) for each in localiser_map.variances)
    row = row_of(Part.LOCAL_MAP, datum.to_map(*place[:3]), (max(x, y), max(x, y), z))
    row[initial_pose.TURN], row[initial_pose.TURN_VARIANCE] = wrap(place.yaw - datum.yaw), turn
    row[initial_pose.NEAR] = position.values
    return row
