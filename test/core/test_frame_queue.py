import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core.messages.sensors import Images, ImuSamples
from d2swarm_io.streams.frame_queue import FrameQueue

MS = 1_000_000


def samples(first_ms, last_ms):
    return [(t * MS, (0.0,) * 6) for t in range(first_ms, last_ms + 1, 5)]


def test_a_frame_waits_for_the_imu_to_reach_its_exposure():
    queue = FrameQueue(frame_offset_ns=7 * MS)
    queue.add_samples(samples(0, 50))
    queue.add_frame(Images(50 * MS, ()))
    assert queue.take(0.0) == []
    queue.add_samples(samples(55, 80))
    batch, frame = queue.take(0.0)
    assert (batch.t_ns[0], batch.t_ns[-1], frame.t_ns) == (0, 60 * MS, 50 * MS)


def test_frames_go_on_without_the_imu_and_the_imu_without_frames():
    queue = FrameQueue()
    queue.add_samples(samples(0, 1000))
    assert queue.take(0.0)[0].t_ns[-1] == 750 * MS
    for t_ms in range(2000, 2200, 50):
        queue.add_frame(Images(t_ms * MS, ()))
    assert queue.take(0.0)[-1].t_ns == 2000 * MS


def test_an_estimator_that_has_died_is_not_waited_for():
    queue = FrameQueue()
    queue.add_samples(samples(0, 200))
    for t_ms in range(0, 200, 50):
        queue.add_frame(Images(t_ms * MS, ()))
    assert [bool(queue.take(0.0)) for _ in range(4)] == [True, True, True, False]
    assert queue.take(1.5)[-1].t_ns == 150 * MS


@given(st.lists(st.booleans(), min_size=60, max_size=60))
def test_a_slow_estimator_costs_frames_but_no_sample_and_little_delay(keeps_up):
    queue, taken = FrameQueue(), []
    queue.note_done(0)
    for step, is_done in enumerate(keeps_up):
        queue.add_samples(samples(50 * step + 5, 50 * step + 50))
        queue.add_frame(Images((50 * step + 50) * MS, ()))
        if is_done:
            queue.note_done(2**62)
        while messages := queue.take(0.0):
            taken += messages
            assert all(it.t_ns >= (50 * step - 100) * MS for it in messages if isinstance(it, Images))
    stamps = np.concatenate([it.t_ns for it in taken if isinstance(it, ImuSamples)])
    np.testing.assert_array_equal(stamps, 5 * MS * np.arange(1, len(stamps) + 1))
    assert stamps[-1] >= 2450 * MS
    assert queue.passed == sum(isinstance(it, Images) for it in taken) >= 56 - queue.dropped
