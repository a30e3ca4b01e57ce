"""When a source has been rejected for so long that the filter is the likelier to be wrong."""

from __future__ import annotations

from kf_fusion.jit.kernels import Record, kernel, record

PATIENCE = 5.0  # s; multipath, wheel spin and a false star identification are over sooner
_LONGEST_STEP = 1.5  # s; an outage between two rejections says nothing
_SAMPLES = 4  # three bad samples in a row never move the filter, however slow the source


@record
class LockOut(Record):
    rejections: int
    duration: float  # s for which they have kept coming
    last: float


@kernel
def locked_out(lock: LockOut, rejected: bool, time: float, patience: float = PATIENCE) -> bool:
    """Note one outcome, and tell whether to start again from the source."""
    lock.duration = lock.duration + min(time - lock.last, _LONGEST_STEP) if lock.rejections else 0.0
    lock.rejections, lock.last = lock.rejections + 1 if rejected else 0, time
    if lock.rejections < _SAMPLES or lock.duration < patience:
        return False
    lock.rejections = 0
    return True
