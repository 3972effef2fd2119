"""The MAVLink link to PX4 or ArduPilot: ODOMETRY, HEARTBEAT and TIMESYNC."""

import contextlib
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from d2swarm_core import lie
from d2swarm_core.errors import InputError
from d2swarm_core.settings.autopilot import AutopilotSettings
from d2swarm_ros.autopilot.estimates import FAILED, Estimate, in_frd

_NETWORK = re.compile(r"(udpout|udpin|udp|udpbcast|tcp|tcpin):[^:]+:(\d{1,5})")
_BAUD = 921600
_UPPER_TRIANGLE = np.triu_indices(6)
_SILENT_AFTER_S = 3.0


class MavlinkLink:
    """`clock_ns` is the clock of the stamps. The autopilot learns its offset from our answers to TIMESYNC."""

    def __init__(self, settings: AutopilotSettings, drone_id: int, clock_ns: Callable[[], int]) -> None:
        try:
            from pymavlink.dialects.v20 import common
        except ImportError:
            raise InputError("autopilot.mavlink needs pymavlink: pip install 'd2swarm[mavlink]'.") from None
        self._address, self._clock_ns, self._common = settings.mavlink, clock_ns, common
        self._connection: Any = _connect(self._address)
        system_id = settings.system_id or min(drone_id, 255)
        self._codec = common.MAVLink(self, system_id, common.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._codec.robust_parsing = True
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._converse, daemon=True)
        self._heard_s = self._usable_s = -np.inf
        self._failure = ""

    def start(self) -> None:
        """In the process that sends. A thread answers TIMESYNC, as PX4 ignores an answer that is 10 ms late."""
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
        if self._connection:
            self._connection.close()
        self._connection = None

    def problem(self) -> str:
        if self._failure:
            return f"The link to {self._address} has failed: {self._failure}."
        is_silent = time.monotonic() - self._heard_s > _SILENT_AFTER_S
        return f"No autopilot's heartbeat comes from {self._address}. Check the address and the baud rate." * is_silent

    def send(self, estimate: Estimate, t_ns: int) -> None:
        motion, common = in_frd(estimate.motion), self._common
        R, position = motion.T_odom_body[:3, :3].copy(), motion.T_odom_body[:3, 3]
        J = np.zeros((6, 6))  # to x, y, z, and to roll, pitch and yaw as they are near level
        J[:3, 3:], J[3:, :3] = np.eye(3), lie.yaw_rotation(-lie.nearest_yaw(R))
        if estimate.quality != FAILED:
            self._usable_s = time.monotonic()
        with self._lock:
            self._codec.odometry_send(
                t_ns // 1000,
                common.MAV_FRAME_LOCAL_FRD,
                common.MAV_FRAME_BODY_FRD,
                *position.tolist(),
                np.roll(lie.to_quaternion(R), 1).tolist(),
                *motion.velocity.tolist(),
                *motion.angular_velocity.tolist(),
                (J @ motion.covariance @ J.T)[_UPPER_TRIANGLE].tolist(),
                motion.twist_covariance[_UPPER_TRIANGLE].tolist(),
                estimate.reset_counter,
                common.MAV_ESTIMATOR_TYPE_VIO,  # for a LiDAR too: PX4 refuses MAV_ESTIMATOR_TYPE_LIDAR
                estimate.quality,
            )

    def write(self, data: bytes) -> None:
        """For pymavlink's codec."""
        if connection := self._connection:
            with contextlib.suppress(OSError):  # the thread finds a failure too, and mends it
                connection.write(data)

    def _converse(self) -> None:
        due_s = 0.0
        while not self._closed.is_set():
            try:
                self._connection = self._connection or _connect(self._address)
                self._failure = ""
                if time.monotonic() >= due_s:
                    due_s = time.monotonic() + 1.0
                    self._announce()
                if self._connection.select(0.1):
                    self._receive()
            except (InputError, OSError) as error:
                self._failure = str(error.__cause__ or error)
                with self._lock:
                    if self._connection:
                        self._connection.close()
                    self._connection = None
                self._closed.wait(1.0)

    def _announce(self) -> None:
        common = self._common
        state = common.MAV_STATE_ACTIVE if time.monotonic() - self._usable_s < 0.5 else common.MAV_STATE_CRITICAL
        state = common.MAV_STATE_BOOT if self._usable_s == -np.inf else state
        with self._lock:
            self._codec.heartbeat_send(common.MAV_TYPE_ONBOARD_CONTROLLER, common.MAV_AUTOPILOT_INVALID, 0, 0, state)
            self._codec.timesync_send(0, self._clock_ns())

    def _receive(self) -> None:
        data = self._connection.recv(4096)
        if not data and self._address.startswith("tcp:"):
            raise ConnectionResetError("the other end has closed it")
        for message in self._codec.parse_buffer(data or b"") or ():
            kind = message.get_type()
            if kind == "HEARTBEAT" and message.autopilot != self._common.MAV_AUTOPILOT_INVALID:
                self._heard_s = time.monotonic()
            elif kind == "TIMESYNC" and message.tc1 == 0 and (now_ns := self._clock_ns()) > 0:
                with self._lock:
                    self._codec.timesync_send(now_ns, message.ts1)


def _connect(address: str) -> Any:
    """pymavlink would also take a file, and read it as a log or even run it."""
    from pymavlink import mavutil

    network, port = _NETWORK.fullmatch(address), re.fullmatch(r"(.*?)(,\d+)?", address)
    if not (0 < int(network[2]) < 65536 if network else port and Path(port[1]).is_char_device()):
        raise InputError(
            f"autopilot.mavlink cannot be '{address}'. Give udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT, "
            f"or a serial port that exists, with its baud rate, such as /dev/ttyTHS1,{_BAUD}."
        )
    try:
        if network:
            return mavutil.mavlink_connection(address, retries=0)
        connection = mavutil.mavserial(address, baud=_BAUD)
        connection.port.write_timeout = 0.005  # a blocked port must not hold up the other outputs
        return connection
    except (OSError, ValueError) as error:
        raise InputError(f"autopilot.mavlink: {address} cannot be opened: {error}") from error
    except ImportError:
        raise InputError("A serial port needs pyserial: pip install 'd2swarm[mavlink]'.") from None
