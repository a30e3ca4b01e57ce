"""The inertial filters learn how a second source of attitude is aligned with the first."""

import numpy as np
import pytest
from helpers import after, as_attitudes, attitude_error, drive, during, problem_names, rms, run

from kf_fusion import Samples, rotations
from kf_fusion.sources.registry import Role

STDDEV = 3e-4


@pytest.mark.parametrize(("name", "late"), [("eskf", 0), ("eskf", 3), ("ekf", 0), ("ukf", 0)])
def test_a_misaligned_second_tracker_carries_on_while_the_first_is_blind(name, late):
    simulation = drive()
    first = as_attitudes(simulation, stddev=STDDEV)
    askew = rotations.from_rotation_vector((0.01, -0.005, 0.008))
    second = as_attitudes(simulation, every=7, mounting=askew, stddev=STDDEV).named("second")
    samples = Samples.merge(simulation.samples, first, second)
    blind = during(samples, Role.ATTITUDE, end=late) | during(samples, Role.ATTITUDE, 15)
    engine, estimates = run(
        name,
        simulation,
        samples[~blind],
        attitude={"stddev": STDDEV},
        extra_inputs=["second"],
        second={"role": "attitude", "topic": "second", "stddev": STDDEV},
    )
    assert not problem_names(engine) & {"outlier", "lock_out", "doubted"}
    end = after(estimates, 5)
    assert rms(attitude_error(simulation, end)) < STDDEV
    assert (np.abs(attitude_error(simulation, end)) < 5 * end.pose_stddev[:, 3:]).all()
