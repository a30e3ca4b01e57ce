"""The user is told which input is doubted, of what, and since when."""

import pytest
from helpers import command, copied, drive, during, problem, problem_names, run, write_bag

from kf_fusion.fusion.messages import Severity
from kf_fusion.sources.registry import Role


def with_jump(start, end):
    """Return a drive in which the fixes are 55 m off for a while."""
    samples = copied(drive().samples)
    samples.values[during(samples, Role.GNSS, start, end), 0] += 5e-4
    return samples


@pytest.mark.parametrize(
    ("end", "severity", "outcome"),
    [
        (20.1, Severity.NOTE, "that ended after 0.2 s"),
        (23, Severity.WARNING, "that ended after 3.0 s"),
        (30, Severity.WARNING, "that has not ended"),
    ],
)
def test_a_fault_that_lasts_is_a_warning(end, severity, outcome):
    engine, _ = run("eskf", drive(), with_jump(20, end))
    found = problem(engine, Role.GNSS, "doubted")
    assert found.severity == severity
    assert "the fixes jumped" in found.message
    assert f"20.0 s after the start; {outcome}" in found.message
    engine.reset()
    assert "doubted" not in problem_names(engine)


def test_the_replay_summary_tells_of_it(tmp_path, capsys):
    bag = write_bag(tmp_path / "bag", with_jump(20, 23))
    assert command("replay", bag, "--output", tmp_path / "a.csv") == 0
    line = next(s for s in capsys.readouterr().out.splitlines() if "gnss: doubted" in s)
    assert all(words in line for words in ("warning", "the fixes jumped", "20.0 s after the start"))
