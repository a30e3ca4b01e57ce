"""The verdict judges the estimate, by each input alone and by a reference."""

import re

import numpy as np
import pytest
from helpers import copied, during, seconds
from mishaps import robot
from sensors import flight, odometry

from kf_fusion import Engine, Samples, rotations
from kf_fusion.analysis import verdict
from kf_fusion.analysis.comparison import Errors
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import Suspect
from kf_fusion.analysis.verdict import Grade
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.messages import Severity
from kf_fusion.io.recording import Run
from kf_fusion.sources.registry import Role


def evidence(s, samples, spoil=lambda estimates: None, fed=None):
    """Run on `fed`, and keep `samples` and the estimates as `spoil` leaves them."""
    engine = Engine("eskf", s.parameters)
    inputs = [each for each in core_of(engine).inputs if each in samples.roles]
    run = Evidence(engine, dict.fromkeys(inputs, "topic"), most=100)
    list(run.keep([Run(samples, samples.stamps)]))
    estimates = engine.feed(samples if fed is None else fed)
    spoil(estimates)
    run.add(estimates)
    return run


@pytest.mark.parametrize(("speed", "grade"), [(0, Grade.GOOD), (5, Grade.POOR)])
def test_an_estimate_that_leaves_its_only_input_behind_is_poor(speed, grade):
    def run_away(estimates):
        estimates.velocity[seconds(estimates) > 12, 0] += speed

    s = flight()
    judged = verdict.judge(
        evidence(s, Samples.merge(s.samples, odometry(s)), run_away), [], [], None, []
    )
    assert judged.grade == grade
    assert "of odometry alone" in judged.agreement
    assert all("from 12 s after the start" in reason for reason in judged.reasons)


def test_a_heading_that_leaves_the_odometrys_is_said():
    def turn(estimates):
        drift = rotations.from_euler(np.outer(seconds(estimates), (0, 0, np.radians(3))))
        estimates.orientation[:] = rotations.multiply(drift, estimates.orientation)

    s = flight()
    run = evidence(s, Samples.merge(s.samples, odometry(s)), turn)
    (reason,) = verdict.judge(run, [], [], None, []).reasons
    assert re.search("heading drifted up to [67].° from that of odometry alone", reason)


def test_to_be_far_from_one_input_is_only_said_if_another_agrees():
    s = robot(0, 45)
    samples = copied(s.samples)
    samples.values[during(samples, Role.WHEEL, 15), 0] *= 3
    judged = verdict.judge(evidence(s, samples, fed=s.samples), [], [], None, [])
    assert judged.grade == Grade.FAIR
    (reason,) = judged.reasons
    assert "wheel alone" in reason
    assert "another input bears the estimate out" in reason


@pytest.mark.parametrize(
    ("role", "name", "grade"),
    [
        ("wheel", "time_offset", Grade.FAIR),
        ("gnss", "time_offset", Grade.POOR),
        ("wheel", "wrong_distance", Grade.POOR),
        ("twist", "turned", Grade.FAIR),  # none of its samples is used
    ],
)
def test_a_fault_is_poor_only_where_it_passes_into_the_estimate(role, name, grade):
    s, suspect = robot(0, 45), Suspect(role, name, Severity.WARNING, "", [])
    judged = verdict.judge(evidence(s, s.samples), [suspect.finding("")], [suspect], None, [])
    assert judged.grade == grade


def errors(column, sizes):
    rows = np.full((len(sizes), 4), np.nan)
    rows[:, column] = sizes
    return Errors(np.arange(len(rows)) * 10**8, rows, 0 * rows + 0.2, rows[:, :3], "", rows, rows)


@pytest.mark.parametrize(
    ("column", "spread", "grade"), [(1, 1, Grade.FAIR), (1, 20, Grade.POOR), (0, 1, Grade.POOR)]
)
def test_a_constant_difference_in_height_may_be_the_references(column, spread, grade):
    s, sizes = robot(0, 45), 25 + spread * np.sin(np.arange(300))
    assert verdict.judge(evidence(s, s.samples), [], [], errors(column, sizes), []).grade == grade


@pytest.mark.parametrize(("spike", "largest"), [(slice(10), 2), (slice(100), 90), (200, 90)])
def test_a_spike_at_the_start_is_not_the_largest_error(spike, largest):
    sizes = np.resize([1.0, 1.0, 2.0], 3000)
    sizes[spike] = 90
    scores = {m: f["heading (°)"].error for m, f in errors(3, sizes).scores().items()}
    assert (scores["median error"], scores["95th percentile"]) == (1, 2)
    assert scores["largest error"] == largest
