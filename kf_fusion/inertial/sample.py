"""The layout of a sample: a stamp, the number of its input, and one row of floats.

Each source says which fields of a message fill the row. These are the columns that they share.
Once screened, a sample is in SI units, base axes and map coordinates, and a variance of zero marks
a component that is not measured.
"""

from __future__ import annotations

IMU = 0  # the number of the input that is the filter's clock
WIDTH = 16

VALUE = slice(0, 3)
VARIANCE = slice(3, 6)
ORIENTATION = slice(6, 10)
ORIENTATION_VARIANCE = slice(10, 13)

GYROSCOPE = slice(0, 3)
ACCELEROMETER = slice(3, 6)
HAS_RATE, HAS_FORCE = 13, 14  # of a screened IMU sample: whether each was measured
FROZEN = 11  # of the same: it repeats the last, as only a frozen IMU would
SUSPECT = 12  # of the same: another IMU disagrees with it, or the sample before it was corrupt

TIME = 15  # s from an arbitrary start; for screening, which compares a sample with the last
SHIFT = 14  # s by which any other screened sample was moved back from its stamp
