"""All that a plain source needs, under one import. The architecture page has an example."""

from kf_fusion.aiding.models import Bearing, Position, Velocity
from kf_fusion.aiding.noise.adaptation import Adaptation, slack
from kf_fusion.aiding.observation import Errors, Observation, observe
from kf_fusion.estimators.model import jacobian, residual
from kf_fusion.faults.jump import Change, Jump
from kf_fusion.geometry.quaternion import rotate
from kf_fusion.geometry.vector import UP, ZERO, Vec3, cross, put, take
from kf_fusion.inertial.error_states import ErrorState
from kf_fusion.inertial.health import Event
from kf_fusion.inertial.observed import Observable
from kf_fusion.inertial.operations import add_states
from kf_fusion.inertial.state import ATTITUDE, HEIGHT, POSITION, VELOCITY, attitude
from kf_fusion.jit.dispatch import implements
from kf_fusion.jit.kernels import Record, kernel, record
from kf_fusion.sources.screening import OK
from kf_fusion.sources.source import Parameter, Source, noise

# fmt: off
__all__ = [
    "ATTITUDE", "HEIGHT", "OK", "POSITION", "UP", "VELOCITY", "ZERO", "Adaptation", "Bearing",
    "Change", "ErrorState", "Errors", "Event", "Jump", "Observable", "Observation", "Parameter",
    "Position", "Record", "Source", "Vec3", "Velocity", "add_states", "attitude", "cross",
    "implements", "jacobian", "kernel", "noise", "observe", "put", "record", "residual", "rotate",
    "slack", "take",
]
# fmt: on
