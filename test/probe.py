"""A node of the tests' own that drives and watches ours over real DDS."""

import collections
import contextlib
import itertools
import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from helpers import child_environment, drive
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter

from kf_fusion import interface, ros
from kf_fusion.fusion.inputs import usual_topic
from kf_fusion.io import wire
from kf_fusion.ros.optional import message_class
from kf_fusion.sources.registry import Role

PATIENCE = 120.0  # s, enough for a loaded machine
SAMPLES = drive().samples[:200]
IMU_ONLY = SAMPLES[SAMPLES.roles == Role.IMU]
LAST = IMU_ONLY.stamps[-1]
NAMESPACES = (f"robot{i}" for i in itertools.count())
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
    def __init__(self, namespace=None):
        namespace, self._started = namespace or next(NAMESPACES), []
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
        for node in self._started:
            self.executor.remove_node(node)
            node.destroy_node()
        self.executor.shutdown()
        self.node.destroy_node()
        rclpy.try_shutdown(context=self.context)

    def start(self, kind="EskfNode", namespace=None, remap=None, **values):
        """Add one of our nodes to this executor."""
        node = getattr(ros, kind)(
            namespace=namespace or self.namespace,
            context=self.context,
            parameter_overrides=[Parameter(name, value=value) for name, value in values.items()],
            cli_args=remap and ["--ros-args", "-r", remap],
        )
        self._started.append(node)
        self.executor.add_node(node)
        return node

    def until(self, condition, patience=PATIENCE, step=0.02):
        deadline = time.monotonic() + patience
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            self.executor.spin_once(timeout_sec=step)
        return result

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > deadline, step=min(seconds, 0.02))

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

    def set_parameter(self, node, name, value):
        changes = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(SetParameters, f"{node}/set_parameters", parameters=changes).results[0]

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

    def send(self, samples, frames=None, taken=None, topics=None, world=""):
        """Publish samples in order. `taken` counts those received, so that none overtakes.

        `topics` has the topics of those roles that do not use their usual ones.
        """
        topics = {Role(r): usual_topic(Role(r)) for r in set(samples.roles)} | (topics or {})
        publishers = {role: self.publisher(topic) for role, topic in topics.items()}
        # Within one process a publisher and its subscriber find each other at the same moment.
        self.spin(0.05 if self._started else 0.5)
        rows = zip(samples.stamps.tolist(), map(Role, samples.roles), samples.values, strict=True)
        for sent, (stamp, role, values) in enumerate(rows, 1):
            frame = (frames or {}).get(role, "base_link")
            data = wire.encode(role.source, stamp, frame, values, topics[role].type, world)
            publishers[role].publish(data)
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
def process(code, words, log, status=0):
    """Run Python code with its output in a file, and require that Ctrl-C ends it with a status."""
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
        assert child.wait(30) == status, log.read_text()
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
