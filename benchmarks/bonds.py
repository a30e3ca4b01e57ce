"""What Nav2 puts on the topic `bond`: ten servers' bonds, and the manager's end of ours.

Each server is a DDS participant of its own, as it is when Nav2 is not composed.
"""

import time

import rclpy
from bond.msg import Status

_SERVERS, _PERIOD = 10, 0.1


def main() -> None:
    ends = []
    servers = [f"server{number}" for number in range(_SERVERS)]
    for name in (*servers, "manager"):
        rclpy.init(context=(context := rclpy.Context()))
        node = rclpy.create_node(name, context=context)
        node.create_subscription(Status, "bond", len, 100)
        publisher = node.create_publisher(Status, "bond", 5)
        for bond in (*servers, "eskf_node") if name == "manager" else (name,):
            ends.append((node, publisher, Status(id=bond, instance_id=name, active=True)))
    due = time.monotonic()
    while True:
        for _, publisher, status in ends:
            due += _PERIOD / len(ends)
            time.sleep(max(due - time.monotonic(), 0))
            publisher.publish(status)


if __name__ == "__main__":
    main()
