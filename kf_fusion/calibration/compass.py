"""Whether a compass sees a steady field. If it does not, no mounting or delay is the cure."""

from __future__ import annotations

import numpy as np

from kf_fusion import rotations
from kf_fusion.calibration import strapdown
from kf_fusion.calibration.alignment import Alignment
from kf_fusion.calibration.tracks import Inertial, Track, sampled

_STEP = 0.1  # s between the samples that are used
_LAG = 4.0  # s; long enough for a turn to outgrow the noise, and short beside a gyroscope's drift
_NOISE = 0.05  # rad by which the field's direction may change for no reason
_UNEXPLAINED = 1 / 3  # of the field's movement; a sound compass leaves about a sixth


def is_disturbed(imu: Inertial, track: Track, best: Alignment) -> bool:
    """Tell whether the field moves mostly by itself, as beside motors, even at the best mounting.

    A fit finds some mounting for any readings, and with many samples it claims a small σ for it.
    """
    assert track.direction is not None
    kept = np.unique(track.times // _STEP, return_index=True)[1]
    times, measured = track.times[kept] + best.offset, track.direction[kept]
    totals = strapdown.totals(imu._replace(rate=imu.rate - best.gyroscope_bias))
    turns = np.diff(sampled(imu.times, totals[:, :3], times), axis=0)
    mounting = rotations.multiply(rotations.from_rotation_vector(best.turn), best.start)
    attitudes = strapdown.attitudes(turns[None])[0]
    in_world = np.einsum("nij,nj->ni", attitudes, rotations.rotate(mounting, measured))
    later = np.searchsorted(times, times + _LAG).clip(0, len(times) - 1)
    unexplained, movement = (
        np.linalg.norm(field[later] - field, axis=1).mean() for field in (in_world, measured)
    )
    return bool(unexplained > max(_UNEXPLAINED * movement, _NOISE))
