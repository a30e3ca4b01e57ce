"""The one way in which a source's measurement reaches the filter.

A source gives its model and says what that observes. `observe` releases the priors that stood in
for it, adapts its noise, gates it, updates, notes what is observed, feeds the heading search and
counts the outcome.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from kf_fusion.aiding import shared
from kf_fusion.aiding.heading import alignment
from kf_fusion.aiding.noise import adaptation
from kf_fusion.aiding.noise.adaptation import LEAST_WHITE, Adaptation, factor
from kf_fusion.aiding.priors import motion_prior
from kf_fusion.aiding.rest import stillness
from kf_fusion.aiding.shared import Aiding
from kf_fusion.estimators.update import GATE, Innovation, Linear, Reach, Terms, accepted, linearise
from kf_fusion.faults.evidence import is_doubted
from kf_fusion.faults.measurement import measure, record_outcome
from kf_fusion.geometry.vector import ZERO, Vec3, add_scaled, sub, take
from kf_fusion.inertial.navigation import variances_of
from kf_fusion.inertial.observed import Observable, Quantity, is_relative, note, set_aiding
from kf_fusion.inertial.sample import IMU
from kf_fusion.inertial.settings import Settings
from kf_fusion.inertial.state import POSITION, VELOCITY
from kf_fusion.jit.kernels import kernel

FIXED_NOISE = 0.0
_VELOCITY_WEIGHT = 0.25  # in the process noise, beside the fixes', which come from the same loops


class Observation(NamedTuple):
    """What a source's model observes, and how its samples are to be taken."""

    observes: Observable
    gate: float = GATE
    reach: Reach = Reach.ALL
    least_factor: float = LEAST_WHITE  # that may be learnt for its variance, or `FIXED_NOISE`


class Errors(NamedTuple):
    """The variances of one sample. A component with none is not measured."""

    reported: Vec3  # the part that the learnt factor multiplies
    added: Vec3
    slack: float  # of errors that the model leaves out, and that are no fault


@kernel
def release_priors(a: Aiding, c: Settings, what: Observable) -> None:
    """Hand over from the priors, before a model is evaluated at the estimate."""
    nav = a.nav
    if what in (Observable.HEIGHT, Observable.OWN_HEIGHT):
        if nav.observed.unaided and not a.prior.has_height:
            motion_prior.release_height(a.prior, a.held, nav, c)
    elif what <= Observable.RECKONED_VELOCITY and what != Observable.CLIMB:
        if nav.observed.unaided:
            motion_prior.release(a.prior, a.held, nav, c, stillness.at_rest(a.still))
        if what <= Observable.LOCAL_POSITION or what == Observable.VELOCITY:
            set_aiding(nav.observed, False)


@kernel
def _quantity(what: Observable) -> Quantity:
    if what <= Observable.HEIGHT:
        return Quantity.POSITION
    if what <= Observable.RECKONED_VELOCITY:
        return Quantity.VELOCITY
    return Quantity.BEARING if what <= Observable.MAGNETIC_HEADING else Quantity.ROTATION


@kernel
def _note_observed(a: Aiding, what: Observable, velocity_before: Vec3) -> None:
    nav, trusted = a.nav, not is_doubted(a.faults, a.nav.speaker)
    note(nav.observed, what, nav.time, trusted)
    if is_relative(what):
        alignment.note_push(a.aligner, sub(take(nav.x, VELOCITY), velocity_before))
    elif what == Observable.POSITION and trusted:  # a source with a whole position offers that next
        shared.offer_motion(a, True, take(nav.x, POSITION), variances_of(nav, POSITION), ZERO)


@kernel
def _process_weight(a: Aiding, what: Observable) -> float:
    """Return how far a source's innovations may teach the process noise."""
    if what == Observable.VELOCITY:
        return _VELOCITY_WEIGHT
    return 1.0 * (what == Observable.POSITION and a.best_input in (a.nav.speaker, IMU))


@kernel
def observe_linear(
    a: Aiding,
    c: Settings,
    learnt: Adaptation,
    observation: Observation,
    linear: Linear,
    errors: Errors,
    samples: int,
    interval: float,
) -> Innovation:
    """Do what `observe` does after linearising. Only dead reckoning needs the `interval`."""
    nav, (what, gate, reach, least), before = a.nav, observation, take(a.nav.x, VELOCITY)
    adapts = c.adaptive and least != FIXED_NOISE
    variance = add_scaled(
        errors.added, errors.reported, max(factor(learnt), least) if adapts else 1.0
    )
    carry = interval if what == Observable.RECKONED_VELOCITY else -1.0
    terms = Terms(variance, errors.slack, gate, reach, carry)
    innovation = measure(nav, a.faults, c, linear, _quantity(what), terms)
    if accepted(innovation):
        _note_observed(a, what, before)
    if a.faults.jumped:  # the jump has explained this innovation
        adaptation.interrupt(learnt)
    elif adapts and errors.reported != ZERO:
        adaptation.learn(learnt, nav, innovation, errors.reported, _process_weight(a, what), least)
    if samples:
        record_outcome(nav, a.faults, innovation, samples)
    return innovation


@kernel
def observe(
    a: Aiding,
    c: Settings,
    learnt: Adaptation,
    observation: Observation,
    model: Any,
    errors: Errors,
    samples: int = 1,
) -> Innovation:
    """Fuse a measurement, and count its outcome for so many samples."""
    release_priors(a, c, observation.observes)
    return observe_linear(a, c, learnt, observation, linearise(model, a.nav), errors, samples, 0.0)
