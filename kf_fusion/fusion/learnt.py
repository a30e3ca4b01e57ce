"""What a filter has learnt that is worth keeping between runs: taken from one, given to another."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

from kf_fusion.filters import mekf, protocol
from kf_fusion.filters.bank.copies import Bank, leader
from kf_fusion.filters.complementary import Complementary
from kf_fusion.filters.mekf import Mekf
from kf_fusion.fusion import learnt_states, output, timeline
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.learnt_states import Belief
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.earth import Datum
from kf_fusion.geometry.vector import norm
from kf_fusion.inertial.navigation import ACCELEROMETER_BIAS_STDDEV, GYROSCOPE_BIAS_STDDEV
from kf_fusion.sources.initial_pose import Part
from kf_fusion.sources.registry import Role

_STANDING_SPEED, _STANDING_RATE = 0.1, 0.1  # m/s and rad/s; less may be noise, or a boat's sway


@dataclasses.dataclass(frozen=True)
class Learnt:
    """A position or heading that nothing has measured has the variance that is published for it."""

    datum: Datum | None = None  # of the map that the position and the heading are in
    position: Belief | None = None  # m, of the base frame
    heading: Belief | None = None  # rad, its yaw
    gyroscope_bias: Belief | None = None  # rad/s in base axes
    accelerometer_bias: Belief | None = None  # m/s² in base axes
    # Where a localiser's map is on the Earth: degrees of latitude and longitude, m and rad, as in
    # `Datum`. The variances are in m² at the robot's position, and in rad².
    localiser_map: Belief | None = None
    # Each sensor's reading over the truth. The variances are of its relative error.
    scales: Mapping[str, Belief] = dataclasses.field(default_factory=dict)


def _belief(values: Sequence[float], variances: Sequence[float], slack: float = 0.0) -> Belief:
    return Belief(tuple(map(float, values)), tuple(float(each + slack**2) for each in variances))


def is_moving(core: Core) -> bool:
    """Tell whether the robot drives or turns, as of the last estimate."""
    if not core.sequencer.odom.stamp or core.description[protocol.AT_REST]:
        return False
    _, _, velocity, rate, _ = protocol.motion(core.filter, core.settings)
    return norm(velocity) > _STANDING_SPEED or abs(rate[2]) > _STANDING_RATE


def take(core: Core, unseen: float) -> Learnt | None:
    """Return what the filter knows, if it has an estimate.

    The robot may move on as it does now for `unseen` seconds, which widens its pose. One that
    is moving may go anywhere while no filter runs, so its pose does not count as known.
    """
    if not core.sequencer.odom.stamp:
        return None
    position, q, velocity, rate, _ = protocol.motion(core.filter, core.settings)
    facts = core.description
    variances = facts[protocol.POSE_COVARIANCE][::7]
    if facts[protocol.AT_REST]:  # then its velocity and its rate are only noise
        unseen = 0.0
    elif unseen and is_moving(core):
        unknown = (output.UNKNOWN_POSITION,) * 3 + (output.UNKNOWN_HEADING,) * 3
        variances = tuple(map(max, variances, unknown))

    def bias(values: slice, variance: slice) -> Belief | None:
        return _belief(facts[values], facts[variance]) if min(facts[variance]) > 0 else None

    aiding = leader(core.filter).aiding if isinstance(core.filter, Bank) else None
    return Learnt(
        core.datum,
        _belief(position, variances[:3], norm(velocity) * unseen),
        _belief([quaternion.yaw(q)], variances[5:], norm(rate) * unseen),
        bias(protocol.GYROSCOPE_BIAS, protocol.GYROSCOPE_BIAS_VARIANCE),
        bias(protocol.ACCELEROMETER_BIAS, protocol.ACCELEROMETER_BIAS_VARIANCE),
        learnt_states.take_map(core, aiding) if aiding else None,
        learnt_states.take_scales(core, aiding) if aiding else {},
    )


def _aged(bias: Belief | None, age: float, stddev: float, walk: float) -> Belief | None:
    if bias is None:
        return None
    return _belief(bias.values, [learnt_states.aged(v, age, stddev, walk) for v in bias.variances])


def restore(core: Core, learnt: Learnt, age: float) -> None:
    """Give a filter that has not yet started what another had learnt, `age` seconds ago."""
    settings = core.settings
    if core.datum is None and learnt.datum is not None:
        core.inherit_datum(learnt.datum, on_trial=True)
    if core.datum != learnt.datum:  # the user has since put map elsewhere
        learnt = dataclasses.replace(learnt, position=None, heading=None)
    learnt = dataclasses.replace(
        learnt,
        gyroscope_bias=_aged(
            learnt.gyroscope_bias, age, GYROSCOPE_BIAS_STDDEV, settings.gyroscope_random_walk
        ),
        accelerometer_bias=_aged(
            learnt.accelerometer_bias,
            age,
            ACCELEROMETER_BIAS_STDDEV,
            settings.accelerometer_random_walk,
        ),
    )
    core.call_at_start(functools.partial(_start_from, learnt, age))


def _parts(learnt: Learnt) -> Iterator[tuple[Part, Belief]]:
    if (heading := learnt.heading) is not None:
        known = heading.variances[0] < output.UNKNOWN_HEADING
        yield Part.HEADING if known else Part.RECKONED_HEADING, heading
    if (position := learnt.position) is not None:
        known = max(position.variances[:2]) < output.UNKNOWN_POSITION
        yield Part.POSITION if known else Part.RECKONED_POSITION, position
    if learnt.gyroscope_bias is not None:
        yield Part.GYROSCOPE_BIAS, learnt.gyroscope_bias
    if learnt.accelerometer_bias is not None:
        yield Part.ACCELEROMETER_BIAS, learnt.accelerometer_bias


def _start_from(learnt: Learnt, age: float, core: Core) -> None:
    """Put what was learnt in the timeline as samples, so that a late sample cannot undo it."""
    if learnt.datum not in (None, core.tangent):  # the first fix was at another site
        learnt = dataclasses.replace(learnt, position=None, heading=None)
    estimator, parts, line = core.filter, dict(_parts(learnt)), core.sequencer.timeline
    bias = parts.get(Part.GYROSCOPE_BIAS)
    if isinstance(estimator, Mekf):  # its tracker gives all else at once
        estimator.x[mekf.STATE_BIAS] = bias.values if bias else 0.0
        return
    if isinstance(estimator, Complementary):  # it takes a whole pose or none, and has no variances
        x, y, z = bias.values if bias else estimator.level.bias
        estimator.level.bias = x, y, z
        position, heading = parts.get(Part.POSITION), parts.get(Part.HEADING)
        if position is None or heading is None:
            return
        values, variances = (p[:2] + h for p, h in zip(position, heading, strict=True))
        parts = {Part.POSE: Belief(values, variances)}
    rows = [learnt_states.row_of(part, *belief) for part, belief in parts.items()]
    if isinstance(estimator, Bank):
        rows += learnt_states.scale_rows(core, learnt.scales, age)
        position = parts.get(Part.POSITION)
        if learnt.datum and learnt.localiser_map and position and Part.HEADING in parts:
            rows.append(learnt_states.map_row(learnt.datum, learnt.localiser_map, position))
    for row in rows:
        timeline.insert(line, line.origin, Role.INITIAL_POSE, False, row)
