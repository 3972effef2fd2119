"""Publishes an IMU in g with a QoS mismatch, and teammates with troubles of their own."""

import itertools
import time

from d2swarm_ros.interfaces import require_ros


def main():
    from sensor_msgs.msg import Imu

    from d2swarm_core.messages.radio import PACKETS
    from d2swarm_core.protocol import HEARTBEAT, Parcel, Seal
    from d2swarm_ros import standard, wire
    from d2swarm_ros.host import Host, start_node

    host = Host(start_node("troubled"))
    imu = host.node.create_publisher(Imu, "/imu", wire.best_effort(10))
    host.node.create_subscription(Imu, "/imu", lambda _: None, 10)
    host.advertise(PACKETS)
    print("publishing", flush=True)
    for n in itertools.count():
        imu.publish(standard.imu(standard.header(time.time_ns(), "imu"), (0.0, 0.0, 0.01), (0.0, 0.0, 1.0)))
        for key, sender, boot, sequence in (("", 2, 1, 2 * n), ("another", 3, 1, n), ("", 4, n % 2, n)):
            host.send(PACKETS, Seal(key).close(sender, boot, sequence, Parcel(HEARTBEAT, 0, b"")))
        time.sleep(0.02)


if __name__ == "__main__":
    require_ros()
    main()
