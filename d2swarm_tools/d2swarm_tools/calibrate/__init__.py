"""Calibrates a drone's sensors against its IMU from the motion alone. docs/methods/calibration.md derives it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from d2swarm_core.errors import InputError
from d2swarm_core.lie import pose
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_io.calibration import Calibration, load_calibration
from d2swarm_io.recordings import open_recording
from d2swarm_tools.calibrate.cameras import calibrate_cameras
from d2swarm_tools.calibrate.lidar import calibrate_lidar
from d2swarm_tools.calibrate.result import Estimate, Result
from d2swarm_tools.calibrate.turning import missing_motion, survey_turns

__all__ = ["Result", "calibrate"]


def calibrate(spec: str, calib: Path | None, settings: Settings) -> Result:
    """Of the given calibration, only the lenses and the IMU's own values count."""
    given = load_calibration(calib) if calib else Calibration(Rig())
    recording = open_recording(spec, replace(given, has_extrinsics=True, places_are_sought=True), settings)
    turns, calibration = survey_turns(recording), recording.calibration
    rig = calibration.rig
    estimates: list[Estimate] = []
    if rig.cameras:
        poses = (pose(fit.R, np.zeros(3)) for fit in turns.cameras)
        rows = zip(rig.cameras, turns.lenses, poses, strict=True)
        cameras = tuple(replace(camera, lens=lens, T_imu_camera=T) for camera, lens, T in rows)
        coarse = replace(rig, cameras=cameras, camera_time_offset_s=turns.cameras[0].offset_s)
        rig, estimates = calibrate_cameras(recording, coarse, turns, settings)
    if turns.lidar:
        lidar = calibrate_lidar(recording, turns)
        rig, estimates = replace(rig, T_imu_lidar=lidar.T_imu_sensor), [*estimates, lidar]
        calibration = replace(calibration, lidar_time_offset_s=lidar.time_offset_s)
    missing = missing_motion(turns.imu)
    if unsure := [each for each in estimates if not each.is_usable]:
        advice = " ".join(missing) or "Wave it for longer, a metre or two from things with texture and edges."
        raise InputError(f"The motion is too little to calibrate. {unsure[0].uncertainty}. {advice}")
    return Result(replace(calibration, rig=rig, places_are_sought=False), estimates, missing, recording.warnings)
