"""The cameras' calibration: what is sought, how well it is known beforehand, and what is kept of the result."""

from dataclasses import fields, replace

import numpy as np
from scipy.linalg import block_diag

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.tables import POSE_SIZE
from d2swarm_io.recordings import Recording
from d2swarm_tools.calibrate.adjustment import Adjustment, Prior
from d2swarm_tools.calibrate.observations import observe
from d2swarm_tools.calibrate.reprojection import CAMERA_SIZE, LENS_SIZE, lens_values
from d2swarm_tools.calibrate.result import Estimate
from d2swarm_tools.calibrate.turning import Turns

# Standard deviations of a rough calibration. A lens's parameter that is not named here stays as it is.
_POSE_SIGMAS, _TIMING_SIGMAS_S = np.repeat([np.radians(10), 0.3], 3), np.array([0.02, 0.02])
_FOCAL_SHARE, _ASPECT_SHARE, _CENTRE_SHARE = 0.2, 0.005, 0.03
_SHAPE_SIGMAS = {"k1": 0.3, "k2": 0.1, "p1": 0.001, "p2": 0.001, "alpha": 0.1, "beta": 0.1, "xi": 0.1}
_CORRELATION = 3  # widens the standard deviations, since a track's errors are alike from frame to frame
_MODEL_ERROR = 3  # and a lens's further, since its parameters also take up what its model lacks
_SAME_LENS_PX, _LEAST_READOUT_S = 2.0, 0.004
_LEAST_PIXELS, _WORST_ERROR_PX = 1000, 1.5


def calibrate_cameras(
    recording: Recording, coarse: Rig, turns: Turns, settings: Settings
) -> tuple[Rig, list[Estimate]]:
    stamps_ns, rows = observe(recording, coarse, turns, settings)
    for n, count in enumerate(np.bincount(rows["camera"], minlength=len(coarse.cameras))):
        if count < _LEAST_PIXELS:
            raise InputError(f"cam{n} followed too few points to calibrate. Give it more light, texture and time.")
    adjustment = Adjustment(coarse, stamps_ns, rows, turns.imu, turns.cameras[0].bias, settings)
    try:
        is_given = all(a.lens == b.lens for a, b in zip(coarse.cameras, recording.rig.cameras, strict=True))
        keeps_lenses = _adjust(adjustment, coarse, is_given)
    except np.linalg.LinAlgError:
        adjustment.error_px = np.inf
    if not adjustment.has_converged or not adjustment.error_px < _WORST_ERROR_PX * max(
        coarse.cameras[0].width / 752, 1
    ):
        raise InputError(
            f"The images and the IMU cannot be made to agree: the median error is {adjustment.error_px:.1f} "
            "px. Check the lens's model, and that all sensors are on one rigid body in a still scene."
        )
    state, sigmas = adjustment.state, _CORRELATION * np.sqrt(np.diag(adjustment.covariance))
    offset_s, readout_s = coarse.camera_time_offset_s + float(state.timing_s[0]), float(state.timing_s[1])
    estimates = []
    for n, (camera, own) in enumerate(zip(state.cameras, sigmas[:-2].reshape(-1, CAMERA_SIZE), strict=True)):
        notes = [("lens", "kept, as the images agree with it" if keeps_lenses else _lens_text(camera, own[POSE_SIZE:]))]
        notes += [("readout time", f"{1e3 * readout_s:.1f} ± {1e3 * sigmas[-1]:.1f} ms")] * bool(sigmas[-1])
        notes += [("median error", f"{adjustment.error_px:.2f} px, of all cameras")] * (n == 0)
        all_sigmas = np.append(own[:POSE_SIZE], sigmas[-2])
        estimates.append(Estimate(f"cam{n}", camera.T_imu_camera, offset_s, all_sigmas, tuple(notes)))
    return replace(coarse, cameras=state.cameras, camera_time_offset_s=offset_s, camera_readout_s=readout_s), estimates


def _adjust(adjustment: Adjustment, coarse: Rig, may_keep_lenses: bool) -> bool:
    """Returns whether the lenses were kept: ones that a target has given are better than the motion can make them."""
    roots = [block_diag(np.diag(_POSE_SIGMAS), _lens_root(camera)) for camera in coarse.cameras]
    root = block_diag(*roots, np.diag(_TIMING_SIGMAS_S))
    is_free, place = root.any(axis=1), np.append(np.arange(len(root) - 2) % CAMERA_SIZE, [-1, -2])
    information = np.linalg.inv(root @ root.T + np.diag(~is_free))
    is_lens, is_readout = place >= POSE_SIZE, place == -2
    adjustment.solve(Prior(information, np.zeros_like(is_free)), 10, first_cameras_only=True)
    adjustment.solve(Prior(information, is_free), 40)
    pairs = zip(coarse.cameras, adjustment.state.cameras, strict=True)
    keeps_lenses = may_keep_lenses and all(_lens_difference_px(*pair) < _SAME_LENS_PX for pair in pairs)
    readout_sigma_s = _CORRELATION * np.sqrt(adjustment.covariance[-1, -1])
    is_kept = is_lens * keeps_lenses | is_readout * (
        abs(adjustment.moved[-1]) < max(_LEAST_READOUT_S, 3 * readout_sigma_s)
    )
    adjustment.undo(is_kept)
    adjustment.solve(Prior(information, is_free & ~is_kept), 15)
    return keeps_lenses


def _lens_root(camera: Camera) -> Array:
    """A root of the lens's covariance. Pixels are about square, so the two focal lengths change together."""
    lens, names = camera.lens, [*(field.name for field in fields(camera.lens)), *[""] * LENS_SIZE][:LENS_SIZE]
    root = np.diag([_SHAPE_SIGMAS.get(name, 0.0) for name in names])
    root[:2, :2] = np.outer([lens.fx, lens.fy], [_FOCAL_SHARE, _ASPECT_SHARE]) * [[1, 0], [1, 1]]
    root[2, 2] = root[3, 3] = _CENTRE_SHARE * camera.width
    return root


def _lens_difference_px(first: Camera, second: Camera) -> float:
    """The RMS over the image. Where the centre has moved, the camera has turned to make up for it; that counts too."""
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 9)] * 2), -1).reshape(-1, 2) * (first.width, first.height)
    return float(np.sqrt(np.nanmean(np.sum((second.lens.project(first.lens.unproject(grid)) - grid) ** 2, axis=1))))


def _lens_text(camera: Camera, sigmas: Array) -> str:
    rows = zip(fields(camera.lens), lens_values(camera.lens), sigmas, strict=False)
    return ", ".join(f"{field.name} {value:.4g} ± {_MODEL_ERROR * sigma:.2g}" for field, value, sigma in rows if sigma)
