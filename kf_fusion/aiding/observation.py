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
from kf_fusion.geometry.vector import ZERO, Vec3, add, scale, sub, take
from kf_fusion.inertial.navigation import measured_in_body, variances_of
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
    correlated: bool = False  # its error lasts for several samples, and has no state of its own


class Errors(NamedTuple):
    """The variances of one sample. A component with none is not measured."""

    reported: Vec3  # the part that the learnt factor multiplies
    added: Vec3
    slack: float  # of errors that the model leaves out, and that are no fault


@kernel
def release_priors(aiding: Aiding, settings: Settings, what: Observable) -> None:
    """Hand over from the priors, before a model is evaluated at the estimate."""
    nav = aiding.nav
    if what in (Observable.HEIGHT, Observable.OWN_HEIGHT):
        if nav.observed.unaided and not aiding.prior.has_height:
            motion_prior.release_height(aiding.prior, aiding.held, nav, settings)
    elif what <= Observable.RECKONED_VELOCITY and what != Observable.CLIMB:
        if nav.observed.unaided:
            motion_prior.release(
                aiding.prior, aiding.held, nav, settings, stillness.at_rest(aiding.still)
            )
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
def _note_observed(aiding: Aiding, what: Observable, velocity_before: Vec3) -> None:
    nav, trusted = aiding.nav, not is_doubted(aiding.faults, aiding.nav.current_input)
    note(nav.observed, what, nav.time, trusted)
    if is_relative(what):
        alignment.note_push(aiding.aligner, sub(take(nav.x, VELOCITY), velocity_before))
    elif what == Observable.POSITION and trusted:  # a source with a whole position offers that next
        shared.offer_motion(aiding, True, take(nav.x, POSITION), variances_of(nav, POSITION), ZERO)


@kernel
def _process_weight(aiding: Aiding, what: Observable, errors: Errors) -> float:
    """Return how far a source's innovations may teach the process noise.

    Beside a source of relative motion, a lasting error in map says nothing of the IMU, and is
    slip. But a single range cannot show which way the slip goes, so it has only this remedy.
    """
    nav = aiding.nav
    best = what == Observable.POSITION and aiding.best_input in (nav.current_input, IMU)
    weight = _VELOCITY_WEIGHT if what == Observable.VELOCITY else 1.0 * best
    slips = measured_in_body(nav) and errors.reported[1] > 0
    return weight * nav.observed.heading_known * (not slips)


@kernel
def observe_linear(
    aiding: Aiding,
    settings: Settings,
    learnt: Adaptation,
    observation: Observation,
    linear: Linear,
    errors: Errors,
    samples: int,
    interval: float,
) -> Innovation:
    """Do what `observe` does after linearising. Only dead reckoning needs the `interval`."""
    nav, (what, gate, reach, least, correlated), before = (
        aiding.nav,
        observation,
        take(aiding.nav.x, VELOCITY),
    )
    adaptation.forget_if_lost(learnt, nav)
    adapts = settings.adaptive and least != FIXED_NOISE
    own = scale(errors.reported, max(factor(learnt), least) if adapts else 1.0)
    lasting = scale(own, adaptation.samples_per_error(learnt) - 1)
    variance = add(add(own, lasting), errors.added)
    carry = interval if what == Observable.RECKONED_VELOCITY else -1.0
    terms = Terms(variance, errors.slack, gate, reach, carry)
    innovation = measure(nav, aiding.faults, settings, linear, _quantity(what), terms)
    if accepted(innovation):
        _note_observed(aiding, what, before)
    if aiding.faults.jumped:  # the jump has explained this innovation
        adaptation.interrupt(learnt)
    elif adapts and correlated:
        adaptation.learn_correlated(learnt, innovation, lasting, least)
    elif adapts and errors.reported != ZERO:
        adaptation.learn(
            learnt, nav, innovation, errors.reported, _process_weight(aiding, what, errors), least
        )
    if samples:
        record_outcome(nav, aiding.faults, innovation, samples)
    return innovation


@kernel
def observe(
    aiding: Aiding,
    settings: Settings,
    learnt: Adaptation,
    observation: Observation,
    model: Any,
    errors: Errors,
    samples: int = 1,
) -> Innovation:
    """Fuse a measurement, and count its outcome for so many samples."""
    release_priors(aiding, settings, observation.observes)
    return observe_linear(
        aiding, settings, learnt, observation, linearise(model, aiding.nav), errors, samples, 0.0
    )
