"""What an autopilot receives from `d2swarm run`, read by pymavlink on loopback."""

import contextlib
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import cv2
import numpy as np
from pymavlink.dialects.v20 import common
from scipy.spatial.transform import Rotation, Slerp

from harness import DATA, Figure, case, scratch

_CLIP = DATA / "euroc_MH_01_30s"
_RPY_DEG = [0, -90, 180]
_FLIP = Rotation.from_euler("x", 180, degrees=True)


@case
def autopilot_clip():
    """The real clip with `body.imu_rpy_deg=[0,-90,180]`, against its truth in FRD, aligned by heading and position."""
    return _errors([0, 0, 0])


@case
def autopilot_lever_arm():
    """The same with the IMU 0.2 m from the airframe's origin."""
    return _errors([0.12, -0.16, 0])


@case
def autopilot_loss():
    """The clip's first 20 s, with both lenses covered from 4 s to 10 s."""
    folder = shutil.copytree(_CLIP, scratch("covered") / "clip", copy_function=shutil.copyfile)
    start_s = min(int(file.stem) for file in folder.glob("mav0/cam0/data/*")) / 1e9
    for file in folder.glob("mav0/cam*/data/*"):
        if 4 <= int(file.stem) / 1e9 - start_s < 10:
            cv2.imwrite(str(file), np.zeros_like(cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)))
    got = _receive(f"{folder}@0:20", [0, 0, 0])
    t = got.t - start_s
    is_reset, steps_m = np.diff(got.resets) != 0, np.linalg.norm(np.diff(got.positions, axis=0), axis=1)
    return [
        Figure("quality falls after", t[(t >= 4) & (got.quality < 100)].min(initial=99) - 4, "s", at_most=0.5),
        Figure("resets", got.resets[-1] - got.resets[0], at_least=1),
        Figure("longest step without a reset", steps_m[~is_reset].max(), "m", at_most=0.15),
        Figure("quality at the end", got.quality[-1], at_least=100),
    ]


def _errors(xyz_m):
    got, truth = _receive(_CLIP, xyz_m), np.loadtxt(_CLIP / "groundtruth.tum")
    attitudes = Rotation.from_quat(truth[:, 4:]) * Rotation.from_euler("xyz", _RPY_DEG, degrees=True).inv()
    positions = _FLIP.apply(truth[:, 1:4] - attitudes.apply(xyz_m))
    known = (truth[0, 0] + 0.01 < got.t) & (got.t < truth[-1, 0] - 0.01)
    t, estimated = got.t[known], got.positions[known] - got.positions[known].mean(axis=0)

    def position_at(t):
        return np.column_stack([np.interp(t, truth[:, 0], axis) for axis in positions.T])

    true, attitude = position_at(t) - position_at(t).mean(axis=0), Slerp(truth[:, 0], _FLIP * attitudes * _FLIP)(t)
    heading = np.angle(np.vdot(estimated[:, :2] @ [1, 1j], true[:, :2] @ [1, 1j]))
    velocity = attitude.inv().apply(position_at(t + 0.01) - position_at(t - 0.01)) / 0.02
    down = (got.attitudes[known].inv().apply([0, 0, 1]) - attitude.inv().apply([0, 0, 1])) * 180 / np.pi
    return [
        Figure("rate", (len(got.t) - 1) / np.ptp(got.t), "Hz", at_least=30),
        Figure("longest interval", 1e3 * np.diff(got.t).max(), "ms"),
        Figure("frames are `LOCAL_FRD` and `BODY_FRD`", got.frames == {(20, 12)}, expect=True),
        Figure("position, RMS", _rms(Rotation.from_euler("z", heading).apply(estimated) - true), "m", at_most=0.02),
        Figure("tilt, RMS", _rms(down), "°", at_most=1.5),
        Figure("velocity, RMS", _rms(got.velocities[known] - velocity), "m/s", at_most=0.05),
        Figure("resets", got.resets[-1] - got.resets[0], at_most=0),
    ]


def _rms(vectors):
    return np.sqrt((vectors**2).sum(axis=1).mean())


def _receive(recording, xyz_m):
    codec, messages = common.MAVLink(None), []
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 0))
        port.settimeout(0.5)
        settings = [f"body.imu_rpy_deg={_RPY_DEG}", f"body.imu_xyz_m={xyz_m}"]
        settings.append(f"autopilot.mavlink=udpout:127.0.0.1:{port.getsockname()[1]}")
        command = [sys.executable, "-m", "d2swarm_tools", "run", recording, "--out", scratch("autopilot")]
        with subprocess.Popen([*command, *(f"--set={text}" for text in settings)], stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with contextlib.suppress(TimeoutError):
                    messages += [it for it in codec.parse_buffer(port.recv(4096)) if it.get_type() == "ODOMETRY"]
    return SimpleNamespace(
        t=np.array([it.time_usec for it in messages]) / 1e6,
        positions=np.array([(it.x, it.y, it.z) for it in messages]),
        attitudes=Rotation.from_quat(np.roll([it.q for it in messages], -1, axis=1)),
        velocities=np.array([(it.vx, it.vy, it.vz) for it in messages]),
        quality=np.array([it.quality for it in messages]),
        resets=np.array([it.reset_counter for it in messages]),
        frames={(it.frame_id, it.child_frame_id) for it in messages},
    )
