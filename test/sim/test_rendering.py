import cv2
import numpy as np

from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.rendering import make_room, rendered_frames


def test_opencv_finds_the_true_motion_between_rendered_images():
    (drone,) = camera_drones(1, 0.2, seed=2)
    frames = list(rendered_frames(drone, make_room(2)))
    (left, right), (later, _) = frames[0].images, frames[-1].images
    lens = drone.rig.cameras[0].lens
    K, distortion = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]]), (lens.k1, lens.k2, 0, 0)
    corners = cv2.goodFeaturesToTrack(left, 400, 0.02, 12)
    assert len(corners) > 300

    in_right, in_later = (cv2.calcOpticalFlowPyrLK(left, image, corners, None)[0] for image in (right, later))
    T_imu_left, T_imu_right = (camera.T_imu_camera for camera in drone.rig.cameras)
    rays = [cv2.undistortPoints(pixels, K, distortion).reshape(-1, 2).T for pixels in (corners, in_right)]
    points = cv2.triangulatePoints(np.linalg.inv(T_imu_left)[:3], np.linalg.inv(T_imu_right)[:3], *rays)
    _, turn, shift, inliers = cv2.solvePnPRansac(
        (points[:3] / points[3]).T, in_later, K, distortion, reprojectionError=1
    )

    first, last = drone.flight.poses(drone.frame_stamps[[0, -1]])
    T_camera_first = np.linalg.inv(last @ T_imu_left) @ first
    assert len(inliers) > 200
    np.testing.assert_allclose(cv2.Rodrigues(turn)[0], T_camera_first[:3, :3], atol=2e-3)
    np.testing.assert_allclose(shift[:, 0], T_camera_first[:3, 3], atol=0.01)
