"""A node of the tests' own that drives and watches ours over real DDS."""

import collections
import contextlib
import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from helpers import child_environment
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rclpy.executors import SingleThreadedExecutor

from kf_fusion import interface
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

PATIENCE = 120.0  # s, enough for a loaded machine
GOALS = {
    "configure": "inactive",
    "activate": "active",
    "deactivate": "inactive",
    "cleanup": "unconfigured",
    "shutdown": "finalized",
}


def xyz(v):
    return np.array([v.x, v.y, v.z])


def xyzw(q):
    return np.array([q.x, q.y, q.z, q.w])


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


class Probe:
    def __init__(self, namespace):
        self.context = rclpy.Context()
        rclpy.init(context=self.context)
        self.node = rclpy.create_node("probe", namespace=namespace, context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.namespace, self.heard, self._publishers = namespace, collections.defaultdict(list), {}
        self._subscriptions = {
            topic: self.node.create_subscription(
                message_class(topic.type), topic.name, self.heard[topic].append, 5000
            )
            for topic in interface.OUTPUTS
        }
        self.node.create_subscription(
            DiagnosticArray, "/diagnostics", self.heard["diagnostics"].append, 100
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.executor.shutdown()
        self.node.destroy_node()
        rclpy.try_shutdown(context=self.context)

    def until(self, condition, patience=PATIENCE):
        deadline = time.monotonic() + patience
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            self.executor.spin_once(timeout_sec=0.02)
        return result

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > deadline)

    def _ask(self, kind, name, fields):
        """Return the reply, or None: Fast DDS drops one that is ready before its path is."""
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        self.spin(0.1)
        future, deadline = client.call_async(kind.Request(**fields)), time.monotonic() + 5
        self.until(lambda: future.done() or time.monotonic() > deadline)
        reply = future.result() if future.done() else None
        self.node.destroy_client(client)
        return reply

    def call(self, kind, name, **fields):
        """Make a request that does no harm if it has to be repeated."""
        return self.until(lambda: self._ask(kind, name, fields))

    def state(self, node):
        return self.call(GetState, f"{node}/get_state").current_state.label

    def change(self, node, *transitions):
        for label in transitions:
            reply = self._ask(
                ChangeState, f"{node}/change_state", {"transition": Transition(label=label)}
            )
            if not (reply.success if reply else self.state(node) == GOALS[label]):
                return False
        return True

    def publisher(self, topic, qos=1000):
        """Return a publisher that has found its subscriber."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(
                message_class(topic.type), topic.name, qos
            )
        self.until(self._publishers[topic].get_subscription_count)
        return self._publishers[topic]

    def send(self, samples, frames=None, taken=None):
        """Publish samples in order. `taken` counts those received, so that none overtakes."""
        publishers = {Role(r): self.publisher(usual_topic(Role(r))) for r in set(samples.roles)}
        self.spin(0.5)
        rows = zip(samples.stamps.tolist(), map(Role, samples.roles), samples.values, strict=True)
        for sent, (stamp, role, values) in enumerate(rows, 1):
            publishers[role].publish(
                wire.encode(role.source, stamp, (frames or {}).get(role, "base_link"), values)
            )
            self.spin(0.002)
            self.until(lambda sent=sent: taken is None or taken() == sent)

    def odometry(self, stamp, topic=interface.FILTERED):
        """Wait for the output to reach a stamp, and return all of it."""
        self.until(lambda: self.heard[topic] and stamp_of(self.heard[topic][-1]) >= stamp, 60)
        return self.heard[topic]

    def diagnosis(self, part, text, **values):
        """Wait for a status with a text and some values; return its level, message and values.

        Earlier ones count too: an event is in the message for a few seconds only.
        """

        def find():
            return [
                s
                for array in self.heard["diagnostics"]
                for s in array.status
                if s.name.startswith(f"/{self.namespace}/") and s.name.endswith(f": {part}")
                if text in s.message and values.items() <= {(v.key, v.value) for v in s.values}
            ]

        status = self.until(find)[-1]
        return ord(status.level), status.message, {pair.key: pair.value for pair in status.values}

    def links(self):
        return {
            (t.header.frame_id, t.child_frame_id): t
            for m in self.heard[interface.TF]
            for t in m.transforms
        }


@contextlib.contextmanager
def process(code, words, log):
    """Run Python code with its output in a file, and require that Ctrl-C ends it with status 0."""
    with open(log, "w") as file:
        environment = child_environment()
        child = subprocess.Popen(
            [sys.executable, "-c", code, *map(str, words)],
            stdout=file,
            stderr=file,
            env=environment,
        )
    try:
        yield child
        if child.poll() is None:
            child.send_signal(signal.SIGINT)
        assert child.wait(30) == 0, log.read_text()
        assert "Traceback" not in log.read_text()
    finally:
        child.kill()
        child.wait()


def node_process(name, namespace, log, *assignments, words=()):
    arguments = [
        "--ros-args",
        "-r",
        f"__ns:=/{namespace}",
        *words,
        *(w for a in assignments for w in ("-p", a)),
    ]
    return process(
        f"import sys; from kf_fusion.ros.main import {name}; sys.exit({name}())", arguments, log
    )
