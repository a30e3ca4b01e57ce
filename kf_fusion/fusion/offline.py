"""A whole recording in one call."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kf_fusion.fusion import status
from kf_fusion.fusion.engine import Engine, core_of, number_inputs
from kf_fusion.fusion.estimates import Estimates, join
from kf_fusion.fusion.messages import Problem, Severity
from kf_fusion.fusion.samples import Samples
from kf_fusion.fusion.smoother import Smoother
from kf_fusion.jit import compiler
from kf_fusion.jit.kernels import Integers
from kf_fusion.sources.registry import Role

# Autopilots read a gyroscope at up to 8 kHz. Stamped in microseconds, 10 Hz looks like 10 kHz.
_FASTEST = 9000.0  # Hz
_NEARLY_ALL = 0.9  # the share of an input's samples whose loss is as bad as having none


def fuse(
    samples: Samples,
    filter: str = "eskf",  # noqa: A002
    parameters: Mapping[str, Any] | None = None,
    *,
    smooth: bool = False,
    fill_gaps: bool = False,
) -> Estimates:
    """Run a fresh filter over samples, and return an estimate for each usable IMU sample.

    With `smooth`, each estimate uses the later samples too. With `fill_gaps`, or with no IMU at
    all, there are also estimates at another input's pace wherever the IMU is silent.

    The result's `problems` lists what was wrong, and each error among them is a `RuntimeWarning`.
    """

    def run(samples: Samples) -> tuple[Engine, Estimates]:
        with compiler.if_it_pays(len(samples) * (1 + smooth)):  # smoothing filters twice
            engine = Engine(filter, parameters)
        return engine, _smoothed(engine, samples) if smooth else engine.feed(samples)

    engine, estimates = run(samples)
    imu, stamps = _of_imus(engine, samples)
    if len(imu) and not fill_gaps and not np.array_equal(estimates.stamps, stamps):
        order = _imu_in_time(samples, imu, stamps, estimates.stamps)
        if order is not None:
            engine, estimates = run(samples[order])
        estimates = estimates[np.isin(estimates.stamps, stamps)]
    estimates.problems = _problems(engine, samples, estimates)
    for problem in estimates.problems:
        if problem.severity == Severity.ERROR:
            warnings.warn(str(problem), RuntimeWarning, stacklevel=2)
    return estimates


def _smoothed(engine: Engine, samples: Samples) -> Estimates:
    smoother = Smoother(engine)
    smoother.feed(samples)
    return join(list(smoother.finish()))


def _of_imus(engine: Engine, samples: Samples) -> tuple[Integers, Integers]:
    """Return the indices of the samples that are any IMU's, and their stamps with the offset."""
    core = core_of(engine)
    inputs = number_inputs(core, samples.roles, samples.extras)
    offsets = {
        each: int(core.parameters[f"{each.label}.time_offset"] * 1e9)
        for each in core.inputs
        if each.role == Role.IMU
    }
    imu = np.flatnonzero(np.isin(inputs, list(offsets)))
    shifts = np.array([offsets.get(each, 0) for each in core.inputs], np.int64)
    return imu, samples.stamps[imu] + shifts[inputs[imu]]


def _imu_in_time(
    samples: Samples, imu: Integers, stamps: Integers, estimated: Integers
) -> Integers | None:
    """Return an order of arrival in which no IMU sample is overtaken, if any has been.

    An engine never goes back on what it has given out. So an IMU sample that comes after another
    input has kept time past its stamp has no estimate of its own.
    """
    if np.isin(estimated, stamps).all():
        return None
    places = np.arange(len(samples), dtype=float)
    due = np.searchsorted(np.maximum.accumulate(samples.stamps), stamps, side="right") - 0.5
    places[imu] = np.maximum.accumulate(
        np.where(np.isin(stamps, estimated), imu, np.minimum(due, imu))
    )
    order = np.argsort(places, kind="stable")
    return None if (np.diff(order) == 1).all() else order


def _wrong_time_units(engine: Engine, samples: Samples) -> Iterator[Problem]:
    core = core_of(engine)
    inputs = number_inputs(core, samples.roles, samples.extras)
    for index in np.flatnonzero(np.bincount(inputs)):
        stamps = np.sort(samples.stamps[inputs == index])
        stamps = stamps[len(stamps) // 10 : len(stamps) - len(stamps) // 10]  # without wild ones
        span = (int(stamps[-1]) - int(stamps[0])) * 1e-9
        if 0 < span < (len(stamps) - 1) / _FASTEST:
            text = (
                f"the stamps give {(len(stamps) - 1) / span:,.0f} samples a second, so they are "
                "not nanoseconds; multiply microseconds by 1000, and milliseconds by 1000000"
            )
            yield Problem(core.inputs[index].label, "stamp_unit", 1, Severity.ERROR, text)


def _problems(engine: Engine, samples: Samples, estimates: Estimates) -> list[Problem]:
    """Return the engine's problems, and those that only the whole recording shows."""
    core = core_of(engine)
    found = list(_wrong_time_units(engine, samples))
    lost = {
        (core.inputs[index].label, reason)
        for index, counts in status.inputs(core).items()
        for reason, count in counts.rejected.items()
        if count > _NEARLY_ALL * counts.received
    }
    for problem in engine.problems():
        if (problem.role, problem.name) in lost and problem.severity == Severity.WARNING:
            problem = dataclasses.replace(problem, severity=Severity.ERROR)
        found.append(problem)
    if len(samples) and not len(estimates) and all(p.severity < Severity.ERROR for p in found):
        role = (status.waiting_for(core) or Role.IMU).label
        text = (
            f"there is no estimate, since too few {role} samples were usable; check that there "
            "are some, that their units are SI, and that an accelerometer reads gravity"
        )
        found.append(Problem(role, "no_estimate", 1, Severity.ERROR, text))
    return sorted(found, key=lambda problem: -problem.severity)
