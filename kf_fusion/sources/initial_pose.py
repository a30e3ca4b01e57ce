"""No sensor: the user says where the robot is, as x, y and yaw in map."""

from __future__ import annotations

from kf_fusion.aiding.shared import Aiding
from kf_fusion.geometry import quaternion
from kf_fusion.geometry.quaternion import rotate, wrap
from kf_fusion.geometry.vector import ZERO, put, sub, take, within
from kf_fusion.inertial import sample
from kf_fusion.inertial.health import Event, Health
from kf_fusion.inertial.navigation import align, reset_state
from kf_fusion.inertial.position_hold import hold
from kf_fusion.inertial.settings import Sensor, Settings
from kf_fusion.inertial.state import HEIGHT, POSITION, attitude
from kf_fusion.jit.kernels import Array, Record, kernel, record
from kf_fusion.sources.screening import GREATEST_DISTANCE, NOT_MEASURED, OK
from kf_fusion.sources.source import Source

_LEAST_STDDEV = 0.01  # m and rad


@record
class Nothing(Record):
    unused: float


@kernel
def screen(sensor: Sensor, c: Settings, health: Health, row: Array) -> Event:
    if not within(take(row, sample.VALUE), GREATEST_DISTANCE):
        return Event.INVALID
    for i in range(sample.VARIANCE.start, sample.VARIANCE.stop):
        row[i] = min(row[i], NOT_MEASURED) if row[i] > _LEAST_STDDEV**2 else _LEAST_STDDEV**2
    return OK


@kernel
def fuse(state: Nothing, sensor: Sensor, a: Aiding, c: Settings, row: Array) -> None:
    nav, (x, y, yaw), variance = a.nav, take(row, sample.VALUE), take(row, sample.VARIANCE)
    align(nav, wrap(yaw - quaternion.yaw(attitude(nav.x))), variance[2])
    arm = rotate(attitude(nav.x), c.imu_to_base)
    height = a.held.position[2] if nav.observed.unaided else float(nav.x[HEIGHT]) + arm[2]
    hold(a.held, (x, y, height), ZERO, variance[0])
    if not nav.observed.unaided:
        put(nav.x, POSITION, sub(a.held.position, arm))
        reset_state(nav, POSITION.start, variance[0])
        reset_state(nav, POSITION.start + 1, variance[1])
    nav.observed.reversal_odds = 0.0
    nav.observed.placed, a.aligner.running = True, False


SOURCE = Source(topic="", types=(), fields=(), screen=screen, state=Nothing, fuse=fuse)
