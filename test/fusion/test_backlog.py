"""An IMU whose link stalls, and then delivers all that it had kept."""

import numpy as np
import pytest
from helpers import SECOND, after, copied, counts, during, problem, problem_names, run, seconds
from sensors import assert_follows, distance, ground

from kf_fusion.sources.registry import Role


def stalled(samples, start, end, pace=np.inf):
    """The same samples, with the IMU's held up and then sent `pace` times as fast as they came."""
    times = seconds(samples)
    held = np.maximum(times, end + (times - start) / pace)
    arrivals = np.where(during(samples, Role.IMU, start), held, times)
    return samples[np.argsort(arrivals, kind="stable")]


@pytest.mark.parametrize(("end", "pace"), [(8.6, np.inf), (11, np.inf), (16, np.inf), (11, 1.3)])
def test_a_backlog_is_no_clock_jump(end, pace):
    s = ground()
    engine, estimates = run("eskf", s, stalled(s.samples, 8, end, pace))
    assert_follows(s, estimates, 0.2, 3)
    assert 0 < np.diff(seconds(estimates)).min() <= np.diff(seconds(estimates)).max() < 0.25
    assert not problem_names(engine) & {"clock_jump", "out_of_order", "ahead"}
    assert not counts(engine, Role.WHEEL).rejected
    assert np.isin(after(estimates, 22).stamps, s.stamps).all()  # the IMU keeps time again
    if end > 9:
        assert "backlog" in problem(engine, Role.IMU, "too_late").message


def test_an_imu_whose_clock_lost_the_time_of_its_stall_is_not_dropped_for_good():
    s = ground()
    samples = copied(s.samples)[~during(s.samples, Role.IMU, 8, 11)]
    samples.stamps[during(samples, Role.IMU, 11)] -= 3 * SECOND
    engine, estimates = run("eskf", s, samples)
    assert problem(engine, Role.IMU, "clock_jump").count == 1
    assert distance(s, estimates[: np.argmin(np.diff(estimates.stamps))]).max() < 0.2
    assert counts(engine, Role.IMU).rejected["too_late"] < 6 * 50
