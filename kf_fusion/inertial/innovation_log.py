"""Every innovation in turn, for tools that fit a robot's parameters to a recording."""

from __future__ import annotations

from kf_fusion.geometry.vector import Vec3, put
from kf_fusion.jit.kernels import Array, Record, array, kernel, record

ROWS = 4096

# The columns. Each of an input's models, such as a pose's position and its heading, has a row.
TIME = 0  # s on the filter's clock
INPUT = 1  # the IMU's number stands for the updates that come from no sensor
VALUE = slice(2, 5)  # z − h(x)
VARIANCE = slice(5, 8)  # the diagonal of S, or zero for a component that is not measured


@record
class InnovationLog(Record):
    """A ring, which a reader empties before it wraps. A late sample logs again what follows it."""

    calibrating: bool  # also widens the gates and keeps the bank to one copy, so that all is logged
    written: int
    rows: Array = array(ROWS, VARIANCE.stop)


@kernel
def append(log: InnovationLog, time: float, index: int, value: Vec3, variance: Vec3) -> None:
    row = log.rows[log.written % ROWS]
    row[TIME], row[INPUT] = time, index
    put(row, VALUE, value)
    put(row, VARIANCE, variance)
    log.written += 1
