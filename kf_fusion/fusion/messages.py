"""What each event means for the user, and its cure."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass

from kf_fusion.faults.jump import Change, Jump
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.observed import Quantity


class Severity(enum.IntEnum):
    NOTE = 0
    WARNING = 1
    ERROR = 2  # the estimate is missing or useless until it is cured


@dataclass(frozen=True)
class Problem:
    """Something about an input that the user should know."""

    role: str
    name: str
    count: int
    severity: Severity
    message: str

    def __str__(self) -> str:
        return f"{self.role}: {self.name}: {self.message}"


_N, _W, _E = Severity
# fmt: off
MESSAGES: dict[Event, tuple[Severity, str]] = {
    Event.INVALID: (_W, "samples with NaN, infinite or impossible values are dropped; if many are, mend the driver"),
    Event.ZERO_STAMP: (_W, "samples stamped zero are dropped; if the driver sets no stamp, set use_receive_time: true"),
    Event.DUPLICATE: (_W, "samples that repeat a stamp are dropped; look for two publishers, or set use_receive_time: true if the stamps are coarse"),
    Event.OUT_OF_ORDER: (_W, "samples older than their predecessor (by {size:.3f} s) are dropped; look for two publishers, or set use_receive_time: true"),
    Event.BAD_STAMP: (_W, "samples whose stamp does not fit their neighbours' are dropped; if many are, set use_receive_time: true"),
    Event.TOO_LATE: (_W, "stamps are {size:.2f} s behind those of {clock}, so the samples are dropped; if the clocks differ set {role}.time_offset: {size:.2f} or use_receive_time: true, and if the delay is real raise max_delay"),
    Event.AHEAD: (_W, "stamps are {size:.2f} s ahead of those of {clock}, so the samples are dropped; unless {clock} had stalled, set {role}.time_offset: -{size:.2f} or use_receive_time: true"),
    Event.BEFORE_START: (_N, "samples from before the filter started are not used"),
    Event.NO_FIX: (_N, "the receiver has no fix, or reports 0°, 0°; it needs a view of the sky"),
    Event.UNKNOWN_STATUS: (_W, "the driver leaves the fix's status at unknown (-2), so fixes are dropped; set gnss.accept_unknown_status: true"),
    Event.NOT_MEASURED: (_W, "an enormous variance says that nothing was measured, so the samples are dropped; have the driver report the real variance, or zero"),
    Event.OUTLIER: (_N, "samples that contradict the estimate are rejected; if many are, check the mounting, units and {role}.time_offset"),
    Event.DISTURBED: (_N, "the field's strength or dip has changed, so heading coasts; if that lasts, move the sensor from motors and steel, and run `kf_fusion calibrate mag` for mag.hard_iron"),
    Event.DISTRUSTED: (_W, "the compass contradicts the heading that motion shows, and is no longer used; check mag.mounting_rpy, and run `kf_fusion calibrate mag`"),
    Event.FROZEN: (_W, "samples that repeat the last one bit for bit, while the robot moves, are not used; the sensor or its driver has frozen"),
    Event.DOUBTED: (_N, "most likely {jump} at {time}{outcome}"),
    Event.NOT_UPRIGHT: (_W, "the base frame is far from level, so the wheels are not used; publish the IMU's mounting on /tf_static, or set imu.mounting_rpy"),
    Event.NOT_WHEELS: (_W, "the twist is empty and the pose does not move as wheels would move it, so the samples are dropped; give this topic the role odometry if it is a camera's or a lidar's, or pose if it is a position in map"),
    Event.NOT_PASCAL: (_W, "the pressure is not that of air in pascals, so the samples are dropped; have the driver publish pascals, or set {role}.medium: water"),
    Event.NO_BEACON: (_N, "ranges to a beacon whose place in map is not known are dropped"),
    Event.OTHER_MAP: (_N, "positions with no heading are left unused until motion has shown how their map lies on the Earth"),
    Event.UNUSED: (_N, "these samples are left unused: this filter does not take them, or a better source measures the same"),
    Event.NO_RATE: (_N, "the IMU reports no rate, so it is taken from the IMU's orientation, or else from the other inputs"),
    Event.NO_FORCE: (_N, "the IMU reports no acceleration, so tilt is taken from its orientation, or else to be level"),
    Event.IMU_SILENT: (_W, "there are no usable IMU samples, so the estimate rests on the other inputs and drifts faster; check the IMU's driver and its link, or set imu.topic: '' if the robot has none"),
    Event.IMU_FAULT: (_W, "this IMU fell silent, or disagreed with another and was the likelier to be wrong, so the other was used meanwhile; check its driver, its mounting, its units and {role}.time_offset"),
    Event.CLOCK_STEP: (_W, "the clock stepped by {size:+.2f} s; the filter carried on, but after a step back it publishes nothing until the stamps pass its last output. Have the clock slewed and not stepped, or set use_receive_time: true"),
    Event.BAD_TWIST: (_W, "the twist does not match the pose in the same messages (it is zero, unsigned, mis-scaled or in the odom frame), so the pose is used instead; mend the driver, or give this topic the role odometry or pose if it is not from wheels"),
    Event.BAD_POSE: (_N, "the pose does not turn as the twist in the same messages does, and the twist is the better supported, so the pose is left aside; mend the driver's orientation"),
    Event.SLIP: (_N, "the speed was {size:.1f} m/s off what the other inputs show; the samples were not used meanwhile"),
    Event.OVERRULED: (_N, "the speed changed by {size:.2f} m/s more than was predicted; the new speed was followed in map and odom, which is right unless it came from a slip"),
    Event.JUMPED: (_N, "the odometry jumped by {size:.2f} m, as when it restarts or closes a loop; the jump was left out of map and odom"),
    Event.DISAGREES: (_W, "the estimate was up to {distance} this input's positions for {lasted:.0f} s, from {time}, which is far more than either claims{outcome}; one of the two is wrong, so check the sensor and the covariance that it reports, its mounting and {role}.time_offset"),
    Event.FEW_BEACONS: (_W, "the ranges to {size:.0f} beacon(s) do not fix the position: the beacons are too few or in a line, or the ranges do not meet. Use three or more that are not in a line, check their places and that the ranges are in metres, or give the starting pose with set_pose"),
    Event.LATE_STAMPS: (_N, "motion shows the stamps to be {size:.2f} s {later} than {role}.time_offset allows for, and the filter makes up for it"),
    Event.NO_ALTITUDE: (_N, "fixes without an altitude are used as horizontal fixes"),
    Event.NO_COVARIANCE: (_N, "the variance is zero, which means unknown, so {role}.stddev is used"),
    Event.BAD_COVARIANCE: (_W, "the variance is negative or NaN, so {role}.stddev is used; mend the driver"),
    Event.OPTIMISTIC: (_W, "the fixes scatter {size:.0f} times more than their covariance claims, and are weighted by their scatter; mend the driver"),
    Event.GAP: (_W, "no samples for {size:.2f} s; the filter bridged the gap and its covariance grew. Check the link and the CPU load"),
    Event.IN_G: (_E, "the accelerometer reads {size:.2f}, so it is in g; set {role}.accelerometer_scale: 9.80665"),
    Event.NO_GRAVITY: (_E, "the accelerometer reads {size:.2f} m/s², with no gravity; unless it is falling, turn off the driver's gravity removal or set {role}.gravity_removed: true"),
    Event.WRONG_SCALE: (_E, "the accelerometer reads {size:.0f} where gravity is 9.8 m/s²; set {role}.accelerometer_scale"),
    Event.IN_DEGREES: (_E, "the gyroscope reads {size:.1f}, which looks like deg/s; set {role}.gyroscope_scale: 0.0174533"),
    Event.LOCK_OUT: (_W, "this source has moved for good, or the estimate was wrong; the filter was reset to agree with it, and odom does not jump, but may have drifted. If that recurs, check the mounting, units and {role}.time_offset"),
    Event.REALIGNED: (_W, "motion showed the heading to be far off; the heading was reset. If that recurs, check the mountings"),
    Event.RELEVELLED: (_W, "the tilt was lost, and was reset from gravity; the gyroscope may have saturated, or need imu.gyroscope_scale"),
    Event.REMOUNTED: (_N, "the mounting arrived after the first samples, so the filter restarted"),
    Event.DATUM_DROPPED: (_W, "the first fix is {size:.0f} km from the datum in state_file, so that datum and the saved pose are dropped, and map now starts at this fix; waypoints in the former map no longer hold"),
    Event.CLOCK_JUMP: (_W, "the clock jumped by {size:+.1f} s, so the filter restarted; expected when a bag loops or a simulator resets"),
    Event.NUMERICAL: (_W, "the estimate left the range of numbers, so the filter restarted; check the inputs' units and the noise parameters"),
}
_STEP_FORWARD = "the stamps jumped by {size:+.1f} s, so the filter restarted; the samples or their logging paused for that long, or the clock was set forward"
NEVER_HEARD = "{topic} has a publisher, but no message has come yet; check the driver and its link"
CONDITIONS = {
    "no_transform": "no transform from {base} to {frame}, so the sensor is taken to be at {base}; publish one on /tf_static, or set {parameter}",
    "mixed_frames": "samples come in both {frame} and {rival}, and all are taken to be in the first; give each sensor a topic of its own",
    "clock_offset": "stamps run {size:.2f} s ahead of those of {clock}; if the clocks differ, set {role}.time_offset: -{size:.2f}",
    "far_datum": "the fixes are {size:.0f} km from the datum, which is too far for a flat map: the ground there slopes in map, and x and y change with altitude; set a datum near the robot, or check its latitude and longitude",
    "no_magnetic_model": "pygeomag is not installed, so magnetic north is taken for true north; install it, or set mag.declination",
}
WIRING = {
    "no_publisher": "nothing publishes {topic}; start the driver, or remap its topic (others of this type: {others})",
    "silent": "{topic} has gone quiet; check the driver and its link",
    "doubled": "{count} publishers share {topic}, so their samples are mixed; stop or remap all but one",
    "wrong_type": "{topic} carries {found}, not {wanted}; convert it, or remap it away",
}
# fmt: on

EVENT_NAMES = frozenset(event.name.lower() for event in Event)
DROPS = tuple(event for event in Event if Event.INVALID <= event <= Event.UNUSED)
RESETS = tuple(event for event in Event if event >= Event.LOCK_OUT)

UNITS = {
    Quantity.POSITION: "m",
    Quantity.VELOCITY: "m/s",
    Quantity.BEARING: "°",
    Quantity.ROTATION: "°",
    Quantity.RATE: "°/s",
}
# The unit of a jump's size, where {} is that of the innovation. Other kinds have no size to tell.
_JUMP_UNITS = {
    Change.OFFSET: "{}",
    Change.DRIFT: "{}/s",
    Change.SCATTER: "{}",
    Change.ORIGIN: "{}",
    Change.POSE: "{}",
    Change.POSITION: "{}",
    Change.VELOCITY: "m/s",
    Change.MOTION: "m/s",
    Change.IMU_NOISE: "m/s",
    Change.ATTITUDE: "°",
    Change.GYROSCOPE_BIAS: "°/s",
    Change.ACCELEROMETER_BIAS: "m/s²",
}


def amount(size: float, unit: str) -> str:
    """Write an SI value to two digits or the whole number, in a unit that may be of degrees."""
    value, space = (math.degrees(size), "") if unit.startswith("°") else (size, " ")
    return f"{value:.0f}{space}{unit}" if abs(value) >= 10 else f"{value:.2g}{space}{unit}"


def jump_in_words(jump: Jump, quantity: Quantity, size: float) -> str:
    """Say what jumped and by how much, where an innovation of this quantity has shown it."""
    unit = _JUMP_UNITS.get(jump.change, "").format(UNITS[quantity]).replace("/s/s", "/s²")
    return f"{jump.name} by {amount(size, unit)}" if unit and size else jump.name


def explain(role: str, event: Event, count: int, size: float, **facts: object) -> Problem:
    severity, text = MESSAGES[event]
    if event == Event.CLOCK_JUMP and size > 0:
        text = _STEP_FORWARD
    return Problem(
        role, event.name.lower(), count, severity, text.format(role=role, size=size, **facts)
    )
