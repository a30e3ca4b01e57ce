"""The Rauch-Tung-Striebel backward pass over the ESKF or the MEKF.

Keeping every step's matrices would take gigabytes an hour. So the forward pass keeps only a
checkpoint before each run of samples, and the backward pass filters each run again, last first,
with the journal on.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kf_fusion import rotations
from kf_fusion.errors import InputError
from kf_fusion.filters import journal, mekf, protocol
from kf_fusion.filters.bank.copies import Bank
from kf_fusion.fusion import lineage, output, timeline
from kf_fusion.fusion.core import FIRST_TICKS, Core
from kf_fusion.fusion.engine import Engine, core_of, number_inputs
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.fusion.estimates import parts as parts_of
from kf_fusion.fusion.samples import Samples, concatenate
from kf_fusion.inertial import state
from kf_fusion.jit.kernels import Array

SMOOTHABLE = ("eskf", "mekf")
_RUN = 8192  # samples between checkpoints
_REGULARISATION = 1e-12  # on the diagonal of a correlation matrix


class _Steps(NamedTuple):
    """What the backward pass has found for consecutive steps, as changes to the forward pass."""

    time: Array
    duration: Array
    start: Array  # the correction at each step's start
    end: Array
    covariance: Array  # the change of P at the start
    turn: Array  # rad that a later alignment adds to a heading that was not known


class _Run(NamedTuple):
    checkpoint: Core
    samples: Samples
    branches: list[lineage.Branch]  # of the bank's copies at its end
    odom: Array  # as the forward pass gave it, since that alone is continuous


class _Later(NamedTuple):
    """The first step of the run that follows."""

    entry: Array
    steps: _Steps


def _split(history: Array, n: int) -> tuple[Array, ...]:
    edges = np.cumsum([journal.HEADER, n + 1, n + 1, n * n, n * n])
    _, before, after, *matrices = np.split(history, edges, axis=1)
    return before, after, *(M.reshape(-1, n, n) for M in matrices)


def _difference(name: str, x: Array, reference: Array) -> Array:
    """Return x ⊟ reference, row by row."""
    if name == "mekf":
        turn = rotations.multiply(
            rotations.inverse(reference[:, mekf.QUATERNION]), x[:, mekf.QUATERNION]
        )
        others = (x - reference)[:, mekf.ANGLE.stop : -1]
        return np.hstack([rotations.to_rotation_vector(turn), others])
    parts = np.r_[state.ATTITUDE, state.QUATERNION_W]
    error = (x - reference)[:, :-1]
    turn = rotations.multiply(x[:, parts], rotations.inverse(reference[:, parts]))
    error[:, state.ATTITUDE] = rotations.to_rotation_vector(turn)
    return error


def _backward(name: str, n: int, history: Array, later: _Later | None) -> _Steps:
    """Smooth a run's steps. The result has one more, the later run's first, if there is one."""
    count = len(history)
    if later is not None:
        history = np.vstack([history, later.entry])
    before, after, P, F, P_after = _split(history, n)
    scale = np.sqrt(np.einsum("kii->ki", P_after))[:, :, None]
    correlation = P_after / scale / scale.transpose(0, 2, 1) + _REGULARISATION * np.eye(n)
    G = (np.linalg.solve(correlation, F @ P / scale) / scale).transpose(0, 2, 1)
    update = _difference(name, before[1:], after[:-1])
    # A state that is added later is padding.
    existed = np.arange(n) < history[:, journal.SIZE, None]
    G *= existed[:, None, :]

    time, turned = history[:, journal.TIME].copy(), history[:, journal.TURNED]
    start, end, turn = (
        np.zeros((len(history), n)),
        np.zeros((len(history), n)),
        np.zeros(len(history)),
    )
    change = np.zeros((len(history), n, n))
    if later is not None:
        _, _, start[-1], end[-1], change[-1], turn[-1] = later.steps
    for k in range(min(count, len(history) - 1) - 1, -1, -1):
        if not history[k + 1, journal.BROKEN]:
            end[k] = update[k] + start[k + 1]
            start[k] = G[k] @ end[k]
            change[k] = G[k] @ (P[k + 1] + change[k + 1] - P_after[k]) @ G[k].T
        if time[k + 1] >= time[k]:  # else the filter restarted
            turn[k] = turn[k + 1]
            if turned[k + 1] != turned[k]:
                turn[k] += turned[k + 1] - turned[k] + start[k + 1, state.YAW]
    return _Steps(time, history[:, journal.DURATION].copy(), start, end, change, turn)


def _estimated_axes(facts: Array) -> Array:
    """Return 1 for each axis along which the position is the filter's own, and not just held."""
    return facts[:, [protocol.TRANSLATING, protocol.TRANSLATING, protocol.CLIMBING]]


def _own(error: Array, first: Array, count: int) -> Array:
    """Return each row's errors of some added states, or zeros where it has none."""
    columns = first.astype(int)[:, None] + np.arange(count)
    return np.take_along_axis(error, columns, axis=1) * (first > 0)[:, None]


def _correct_rows(name: str, rows: Array, facts: Array, error: Array, turn: Array) -> None:
    q = rows[:, output.ORIENTATION]
    if name == "mekf":
        q[:] = rotations.multiply(q, rotations.from_rotation_vector(error[:, mekf.ANGLE]))
        return
    heading = np.outer(turn * (facts[:, protocol.HEADING_KNOWN] == 0), (0, 0, 1))
    moved = _own(error, facts[:, protocol.MAP_STATES], 4)  # a localiser's map
    into_map = rotations.from_rotation_vector(np.outer(-facts[:, protocol.MAP_TURN], (0, 0, 1)))
    turned = rotations.rotate(into_map, error[:, state.ATTITUDE]) - np.outer(moved[:, 3], (0, 0, 1))
    for rotation in (turned, heading):
        q[:] = rotations.multiply(rotations.from_rotation_vector(rotation), q)
    mounting = np.pad(_own(error, facts[:, protocol.CHASSIS_STATES], 2), ((0, 0), (1, 0)))
    q[:] = rotations.multiply(q, rotations.from_rotation_vector(-mounting))
    translating = _estimated_axes(facts)
    rows[:, output.POSITION] += translating * rotations.rotate(
        into_map, error[:, state.POSITION] - moved[:, :3]
    )
    rows[:, output.VELOCITY] += translating * rotations.rotate(into_map, error[:, state.VELOCITY])


def _correct_descriptions(
    name: str, descriptions: Array, steps: _Steps, k: Array, q: Array
) -> None:
    error, change = steps.start[k], steps.covariance[k]
    pose = descriptions[:, protocol.POSE_COVARIANCE].reshape(-1, 6, 6).copy()
    if name == "mekf":
        R = rotations.to_matrix(q)
        pose[:, 3:, 3:] += R @ change[:, mekf.ANGLE, mekf.ANGLE] @ R.transpose(0, 2, 1)
        biases = {
            (protocol.GYROSCOPE_BIAS.start, protocol.GYROSCOPE_BIAS_VARIANCE.start): mekf.BIAS
        }
    else:
        parts = np.r_[state.POSITION, state.ATTITUDE]
        used = np.ones((len(k), 6))
        used[:, :3] = _estimated_axes(descriptions)
        used *= descriptions[:, [protocol.MAP_STATES]] == 0  # P is not that of a localiser's map
        used[:, 3:] *= descriptions[:, [protocol.CHASSIS_STATES]] == 0
        pose += change[:, parts][:, :, parts] * used[:, :, None] * used[:, None, :]
        biases = {
            (
                protocol.GYROSCOPE_BIAS.start,
                protocol.GYROSCOPE_BIAS_VARIANCE.start,
            ): state.GYROSCOPE_BIAS,
            (
                protocol.ACCELEROMETER_BIAS.start,
                protocol.ACCELEROMETER_BIAS_VARIANCE.start,
            ): state.ACCELEROMETER_BIAS,
        }
    for (value, variance), block in biases.items():
        descriptions[:, value : value + 3] += error[:, block]
        smaller = descriptions[:, variance : variance + 3] + np.einsum("kii->ki", change)[:, block]
        descriptions[:, variance : variance + 3] = np.maximum(smaller, 0)
    # Updates that were kept from some states make the recursion approximate; keep what is sound.
    sound = (np.einsum("kii->ki", pose) > 0).all(axis=1)
    descriptions[sound, protocol.POSE_COVARIANCE] = pose[sound].reshape(-1, 36)


def _smooth_run(
    core: Core, n: int, samples: Samples, later: _Later | None
) -> tuple[Estimates, _Later | None]:
    core.history = np.empty(
        (
            3 * (len(samples) + timeline.backlog(core.sequencer.timeline)) + 2 * FIRST_TICKS,
            journal.entry_width(n),
        )
    )
    core.history[0, 0], core.history[0, journal.SIZE], core.sequencer.described = 0, n, False
    inputs = number_inputs(core, samples.roles, samples.extras)
    keys, rows, descriptions = core.run(samples.stamps, inputs, samples.values)
    history = core.history[1 : journal.written(core.history) + 1]
    if len(history) or later is not None:
        steps = _backward(core.name, n, history, later)
        if len(history):
            later = _Later(history[0].copy(), _Steps(*(np.copy(part[0]) for part in steps)))
        step = np.minimum(descriptions[:, output.ENTRY].astype(int), len(steps.time) - 1)
        facts, k = descriptions[:, : output.ENTRY][keys[:, 1]], step[keys[:, 1]]
        remaining = (steps.time[k] - (keys[:, 0] * 1e-9 - facts[:, output.ORIGIN])) / np.maximum(
            steps.duration[k], 1e-9
        )
        inside = (remaining > 1e-3) & (remaining < 1.01)  # else no step followed
        error = steps.end[k] + (steps.start[k] - steps.end[k]) * np.clip(remaining, 0, 1)[:, None]
        _correct_rows(core.name, rows, facts, error * inside[:, None], steps.turn[k])
        used, first = np.unique(keys[inside, 1], return_index=True)
        changed = descriptions[used]
        _correct_descriptions(
            core.name, changed, steps, step[used], rows[inside][first, output.ORIENTATION]
        )
        descriptions[used] = changed
    return Estimates(keys, rows, descriptions, core.tangent, core.settings.two_d_mode), later


class Smoother:
    """Feed it in place of its engine, then take the whole result from `finish`."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._core = engine, core_of(engine)
        require_smoothable(self._core.name)
        self._core.sequencer.lag = int(self._core.settings.max_delay * 1e9) + 1
        self._runs: list[_Run] = []

    def feed(self, samples: Samples) -> None:
        for start in range(0, max(len(samples), 1), _RUN):
            run = concatenate(samples[start : start + _RUN])
            # With the lag no sample is late, so the checkpoints can share their unused history.
            shared = {id(part): part for part in (self._core.snapshots, self._core.parameters)}
            if isinstance(self._core.filter, Bank):
                lineage.mark(self._core.filter)
            checkpoint = copy.deepcopy(self._core, shared)
            odom = parts_of(self._engine.feed(run))[1][:, output.LOCAL_POSE].copy()
            estimator = self._core.filter
            self._runs.append(
                _Run(
                    checkpoint,
                    run,
                    lineage.branches(estimator) if isinstance(estimator, Bank) else [],
                    odom,
                )
            )

    def finish(self, progress: Callable[[int], object] = int) -> Iterator[Estimates]:
        """Smooth, telling `progress` of each run's length; yield the estimates in order."""
        self._core.sequencer.lag = 0
        self.feed(concatenate())
        done: list[Estimates] = []
        later, slot = None, getattr(self._core.filter, "leader", 0)
        while self._runs:
            checkpoint, samples, branches, odom = self._runs.pop()
            if branches:
                slot = lineage.retrace(checkpoint.filter, branches[slot])
            estimates, later = _smooth_run(checkpoint, self._core.most_states(), samples, later)
            parts_of(estimates)[1][:, output.LOCAL_POSE] = odom
            done.append(estimates)
            progress(len(samples))
        while done:
            yield done.pop()


def require_smoothable(name: str) -> None:
    if name not in SMOOTHABLE:
        raise InputError(f"the {name} filter cannot be smoothed; use {' or '.join(SMOOTHABLE)}")
