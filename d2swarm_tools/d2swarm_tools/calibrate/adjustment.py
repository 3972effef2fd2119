"""One visual-inertial bundle adjustment over all frames, with the calibration among its unknowns."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.imu import ImuBuffer
from d2swarm_estimation.inertial import InertialModel, add_inertial, inertial_residual
from d2swarm_estimation.robust import cauchy_loss, cauchy_weight
from d2swarm_estimation.tables import FRAME_SIZE, POSE_SIZE, joined
from d2swarm_tools.calibrate.reprojection import Reprojection, State

_FIRST_INVERSE_DEPTH = 0.3
_LEAST_NOISE_PX, _OUTLIER_CHI2 = 0.4, 4.0
# Of the first frame's step: yaw and position only fix the gauge, and the biases are a real IMU's.
_FIRST_SIGMAS = np.array([1e3, 1e3, 1e-3, *[1e-3] * 3, *[1e3] * 3, *[0.1] * 3, *[0.3] * 3])


class Prior(NamedTuple):
    """On the calibration's steps."""

    information: Array
    is_free: Array


class Adjustment:
    def __init__(
        self, rig: Rig, stamps_ns: Array, rows: Array, imu: ImuSamples, gyro_bias: Array, settings: Settings
    ) -> None:
        """It starts with the gyro's turns, no movement, and all landmarks at one depth."""
        self._inertial = InertialModel(rig.imu, settings.vins)
        self._inertial.samples = ImuBuffer(len(imu.t_ns))
        self._inertial.samples.add(imu)
        ids = (stamps_ns + round(rig.camera_time_offset_s * NS_PER_S)).tolist()
        chain = [self._inertial.first_frame(ids[0] + NS_PER_S // 10, NS_PER_S // 5)]
        chain[0]["id"], chain[0]["bias"][:, :3] = ids[0], gyro_bias
        for t_ns in ids[1:]:
            chain.append(self._inertial.next_frame(chain[-1][0], t_ns))
        frames = joined(*chain)
        frames["p"] = frames["v"] = 0.0
        first = rows[np.unique(rows["landmark"], return_index=True)[1]]
        directions = np.zeros((len(first), 3))
        for n, camera in enumerate(rig.cameras):
            own = first["camera"] == n
            directions[own] = camera.lens.unproject(first["pixel"][own]) @ camera.T_imu_camera[:3, :3].T
        directions = np.einsum("nij,nj->ni", frames["R"][first["frame"]], np.nan_to_num(directions, nan=1.0))
        depths = np.full(len(first), _FIRST_INVERSE_DEPTH)
        self.state = State(frames, directions, depths, rig.cameras, np.array([0.0, rig.camera_readout_s]))
        self._all_rows, self._rows, self._hosts = rows, rows, first["frame"]
        self._is_from_first_camera = rows["camera"] == first["camera"][rows["landmark"]]
        self.moved = np.zeros(0)  # the sum of the calibration's steps
        self.covariance = np.zeros((0, 0))  # of the calibration
        self.error_px = np.inf  # the median
        self.has_converged = False

    def solve(self, prior: Prior, iterations: int, first_cameras_only: bool = False) -> None:
        """Levenberg-Marquardt. The robust loss narrows as the errors fall."""
        self.moved, damping = self.moved if len(self.moved) else np.zeros(len(prior.is_free)), 1e-6
        self._rows = self._all_rows[self._is_from_first_camera] if first_cameras_only else self._all_rows
        for _ in range(iterations):
            frames = self.state.frames
            for n in range(1, len(frames)):
                self._inertial.integrate(frames[n - 1], frames[n])
            seen = Reprojection(self.state, self._rows, self._hosts)
            self.error_px = float(np.nanmedian(np.linalg.norm(seen.errors, axis=1)))
            noise = max(self.error_px, _LEAST_NOISE_PX)
            cost, equations = self._cost(self.state, self.moved, prior, noise), self._linearise(seen, prior, noise)
            while True:
                steps = self._steps(*equations, prior.is_free, damping)
                state, moved = self.state.stepped(*steps), self.moved + steps[1]
                if (gain := cost - self._cost(state, moved, prior, noise)) > 0 or damping > 1:
                    break
                damping *= 30
            if gain > 0:
                self.state, self.moved, damping = state, moved, max(damping / 10, 1e-9)
            self.has_converged = gain < 2e-3 * cost
            if self.has_converged:
                break
        self._steps(*equations, prior.is_free, 0.0, wants_covariance=True)

    def undo(self, which: Array) -> None:
        """Put some parameters of the calibration back to where they started."""
        step, landmarks = -self.moved * which, np.zeros((len(self._hosts), 3))
        self.state = self.state.stepped(np.zeros((len(self.state.frames), FRAME_SIZE)), step, landmarks)
        self.moved = self.moved + step

    def _cost(self, state: State, moved: Array, prior: Prior, noise: float) -> float:
        chi2 = np.sum(Reprojection(state, self._rows, self._hosts).errors ** 2, axis=1) / noise**2
        frames = state.frames
        residuals = np.array([inertial_residual(frames, n)[0] for n in range(1, len(frames))])
        inertial = np.einsum("ni,nij,nj->", residuals, frames["information"][1:], residuals)
        visual = cauchy_loss(np.nan_to_num(chi2, nan=100 * _OUTLIER_CHI2), _OUTLIER_CHI2).sum()
        return float(
            visual + inertial + moved @ prior.information @ moved + np.sum((frames["bias"][0] / _FIRST_SIGMAS[9:]) ** 2)
        )

    def _linearise(
        self, seen: Reprojection, prior: Prior, noise: float
    ) -> tuple[Array, Array, sparse.csr_matrix, Array, Array]:
        """The normal equations of frames and calibration, their coupling to the landmarks, and the landmarks' own."""
        frames, size = self.state.frames, FRAME_SIZE * len(self.state.frames)
        weights = np.nan_to_num(
            np.sqrt(cauchy_weight(np.sum(seen.errors**2, axis=1) / noise**2, _OUTLIER_CHI2)) / noise
        )
        (J, L), errors = seen.jacobians(weights), np.nan_to_num(seen.errors * weights[:, None]).ravel()
        poses = (FRAME_SIZE * np.arange(len(frames))[:, None] + np.arange(POSE_SIZE)).ravel()
        columns = np.concatenate([poses, size + np.arange(len(self.moved))])
        J = sparse.csr_matrix((J.data, columns[J.indices], J.indptr), (J.shape[0], size + len(self.moved)))
        H, g = (J.T @ J).toarray(order="C"), J.T @ errors
        add_inertial(frames, H, g, 0)
        H[:FRAME_SIZE, :FRAME_SIZE] += np.diag(_FIRST_SIGMAS**-2.0)
        g[9:FRAME_SIZE] += frames["bias"][0] / _FIRST_SIGMAS[9:] ** 2
        H[size:, size:] += prior.information
        g[size:] += prior.information @ self.moved
        blocks = (L.T @ L + sparse.identity(L.shape[1])).tobsr((3, 3)).data
        return H, g, (J.T @ L).tocsr(), blocks, L.T @ errors

    def _steps(
        self,
        H: Array,
        g: Array,
        W: sparse.csr_matrix,
        blocks: Array,
        landmark_g: Array,
        is_free: Array,
        damping: float,
        wants_covariance: bool = False,
    ) -> tuple[Array, Array, Array]:
        count, size = len(blocks), len(g) - len(is_free)
        inverse = sparse.bsr_matrix(
            (np.linalg.inv(blocks * (1 + damping * np.eye(3))), np.arange(count), np.arange(count + 1))
        )
        eliminated, free = W @ inverse.tocsr(), np.flatnonzero(np.concatenate([np.ones(size, bool), is_free]))
        reduced = (H - (eliminated @ W.T).toarray())[np.ix_(free, free)]
        reduced[np.diag_indices(len(free))] *= 1 + 1e-12 + damping * 1e-2
        factor, step = linalg.cho_factor(reduced, lower=True, overwrite_a=True, check_finite=False), np.zeros(len(g))
        step[free] = -linalg.cho_solve(factor, (g - eliminated @ landmark_g)[free], check_finite=False)
        if wants_covariance:  # the last block of a Cholesky factor is that of the marginal information
            root, self.covariance = np.tril(factor[0][size:, size:]), np.zeros((len(is_free),) * 2)
            self.covariance[np.ix_(is_free, is_free)] = np.linalg.inv(root @ root.T)
        landmark_steps = -inverse @ (landmark_g + W.T @ step)
        return step[:size].reshape(-1, FRAME_SIZE), step[size:], landmark_steps.reshape(-1, 3)
