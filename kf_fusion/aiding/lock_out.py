"""When a source has been rejected for so long that the filter is the likelier to be wrong."""

from __future__ import annotations

from kf_fusion.compiled import Record, kernel, record

_TIME = 5.0  # s; multipath, wheel spin and a false star identification are over sooner
_SAMPLES = 4  # three bad samples in a row never move the filter, however slow the source


@record
class LockOut(Record):
    rejections: int
    since: float


@kernel
def locked_out(lock: LockOut, rejected: bool, time: float) -> bool:
    """Note one outcome, and tell whether to start again from the source."""
    if lock.rejections == 0:
        lock.since = time
    lock.rejections = lock.rejections + 1 if rejected else 0
    if lock.rejections < _SAMPLES or time - lock.since < _TIME:
        return False
    lock.rejections = 0
    return True
