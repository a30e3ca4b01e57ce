"""A slewing spacecraft's attitude from a gyroscope and a star tracker: the MEKF on arrays."""

import numpy as np
from common import plot_errors

from kf_fusion import fuse, rotations, simulate_spacecraft


def slew(t: float) -> tuple[float, float, float]:
    """Any function of time will do: rad/s about the body's axes."""
    return 0.01 * np.sin(t / 50), 0.002, 0.005 if t > 300 else 0.0


simulation = simulate_spacecraft(slew, duration=900, gyroscope_rate=5, tracker_rate=1)
estimates = fuse(simulation.samples, "mekf", simulation.parameters)

turn = rotations.multiply(estimates.orientation, rotations.inverse(simulation.orientation))
time = (estimates.stamps - estimates.stamps[0]) / 1e9
errors, stddevs = rotations.to_rotation_vector(turn), estimates.pose_stddev[:, 3:]
plot_errors(time, [f"angle about {axis} (µrad)" for axis in "xyz"], errors * 1e6, stddevs * 1e6)
