"""What a blow adds to the velocity and the attitude is in doubt at once, and nothing else is."""

import numpy as np
import pytest
from helpers import KALMAN, after, copied, during, position_error, run, seconds, vehicle

from kf_fusion.simulation.drive import road
from kf_fusion.sources.registry import Role

AT = 40.0  # s; an outage begins then
every_filter = pytest.mark.parametrize("name", KALMAN)


def through_an_outage(name, spoil):
    sensors = {"imu_rate": 100, "mag_rate": 0, "velocity_rate": 0, "fix_stddev": 0.02}
    s = vehicle(road(3), AT + 3, outages=[(AT, AT + 3)], **sensors)
    samples = copied(s.samples)
    spoil(samples)
    estimates = after(run(name, s, samples)[1], AT + 1)
    return position_error(s, estimates), np.hypot(*estimates.pose_stddev[:, :2].T)


@every_filter
@pytest.mark.parametrize("push", [(25, 0), (0, -30), (-20, 20)])
def test_sigma_covers_a_knock_before_any_fix_has_shown_it(push, name):
    def knock(samples):
        samples.values[during(samples, Role.IMU, AT + 0.2, AT + 0.3), 3:5] += push

    error, stddev = through_an_outage(name, knock)
    assert error.max() > 5
    assert (error < 2 * stddev).all()


@every_filter
def test_a_jolt_that_cancels_costs_little_certainty(name):
    def jolt(samples):
        mask = during(samples, Role.IMU, AT + 0.195, AT + 0.295)
        samples.values[mask, 5] += 25 * np.sin(2 * np.pi * (seconds(samples)[mask] - AT) / 0.1)

    jolted, sound = (through_an_outage(name, spoil)[1] for spoil in (jolt, lambda samples: None))
    assert jolted.max() < 1.5 * sound.max()
