"""`state_file`: read as a node is configured, and written by a thread, since a disk can stall."""

from __future__ import annotations

import collections
import threading
import time
from typing import Any

from rclpy.clock import Clock, ClockType

from kf_fusion.fusion import learnt
from kf_fusion.fusion.core import Core
from kf_fusion.fusion.learnt import Learnt
from kf_fusion.io.state_file import StateFile, StateFileError

_PERIOD = 3.0  # s between two saves
_WATCH = 0.25  # s in which a saved pose is withdrawn, once the robot has left it
_PATIENCE = 3.0  # s that the last save may take; launch waits 5 s before it sends SIGTERM
_UNKNOWN_AGE = 1e9  # s; longer than anything that was learnt holds


class StateKeeper:
    def __init__(self, node: Any, core: Core) -> None:
        self._node, self._core = node, core
        self._file = StateFile(core.parameters, node.get_fully_qualified_name())
        self.path, self.fault = self._file.path, ""
        self._warned: set[str] = set()
        self._saved = 0  # the stamp of the estimate
        self._due, self._was_moving = time.monotonic() + _PERIOD, False  # as the file has it
        self._next: collections.deque[Learnt | None] = collections.deque(maxlen=1)
        self._woken, self._closing = threading.Event(), False
        self._restore()
        self._thread = threading.Thread(target=self._write, name="state_file", daemon=True)
        self._thread.start()
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._timer = node.create_timer(min(_PERIOD, _WATCH), self._tick, clock=steady)

    def _warn(self, error: StateFileError) -> None:
        self.fault = str(error)
        if error.name not in self._warned:
            self._warned.add(error.name)
            self._node.get_logger().warning(f"state_file: {error}")

    def _restore(self) -> None:
        try:
            found = self._file.read()
        except StateFileError as error:
            self._warn(error)
            return
        if found is not None:
            age = time.time() - found[1]
            # A computer with no battery for its clock cannot tell how long it has been off.
            learnt.restore(self._core, found[0], abs(age) if age > -_PERIOD else _UNKNOWN_AGE)
            self._node.get_logger().info(f"starting from what was saved in {self.path}")
            if self._file.saved_by not in (None, self._node.get_fully_qualified_name()):
                self._warn(StateFileError("state_other_node", self.path, self._file.saved_by))

    def _hand_over(self, state: Learnt | None) -> None:
        self._next.append(state)
        self._woken.set()

    def _tick(self) -> None:
        now = time.monotonic()
        if now >= self._due or (not self._was_moving and learnt.is_moving(self._core)):
            self._due = now + _PERIOD - _WATCH / 2  # so that a tick that is early still counts
            self._save()

    def _save(self) -> None:
        stamp = self._core.sequencer.odom.stamp
        if stamp != self._saved and (state := learnt.take(self._core, _PERIOD)) is not None:
            self._saved, self._was_moving = stamp, learnt.is_moving(self._core)
            self._hand_over(state)

    def forget(self) -> None:
        """Follow a reset, which leaves nothing to save but a datum that it has kept."""
        self._saved, core = 0, self._core
        self._hand_over(Learnt(core.datum) if core.settings.datum_is_old else None)

    def _write(self) -> None:
        self._file.remove_drafts()
        while self._next or not self._closing:
            self._woken.wait()
            self._woken.clear()
            while self._next:
                try:
                    self._file.write(self._next.pop(), time.time())
                    self.fault = ""
                except StateFileError as error:
                    self._warn(error)
        self._file.release()

    def destroy(self) -> None:
        self._node.destroy_timer(self._timer)
        self._save()
        self._closing = True
        self._woken.set()
        self._thread.join(_PATIENCE)
