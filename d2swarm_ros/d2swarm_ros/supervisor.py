"""Starts nodes, each in a process of its own, and ends them: what `ros2 launch` does where it is installed."""

import functools
import gc
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from d2swarm_core import codec, lie
from d2swarm_core.errors import InputError
from d2swarm_ros import imu_rate

Job = Callable[[Callable[[], bool]], object]  # it is given a function that says whether the supervisor has died
PLAYER = "player"
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_GRACE_S = 15.0
_BAD_INPUT = 2


def supervise(jobs: Mapping[str, Job]) -> bool:
    """Until Ctrl-C, which gives False, or the end of the player.

    A drone in flight outlives a node that crashes. A replay does not, and nothing outlives bad input.
    """
    # A fork shares what is loaded here, which spares each node seconds and a hundred megabytes.
    lie.warm_up()
    codec.warm_up()
    imu_rate.warm_up()
    gc.freeze()
    signals: list[int] = []
    before = [signal.signal(number, lambda number, _: signals.append(number)) for number in _SIGNALS]
    context = multiprocessing.get_context("fork")
    running: list[BaseProcess] = []
    try:
        if len(jobs) == 1:  # a composed drone, whose memory a fork would only copy
            next(iter(jobs.values()))(lambda: bool(signals))
            return False
        for name, job in jobs.items():
            running.append(context.Process(target=_run_job, args=(job, os.getpid()), name=name))
            running[-1].start()
        while running and not signals:
            wait([process.sentinel for process in running], 0.1)
            for process in [process for process in running if process.exitcode is not None and not signals]:
                running.remove(process)
                if process.name == PLAYER and process.exitcode == 0:
                    return True
                if PLAYER in jobs or process.exitcode == _BAD_INPUT or not running:
                    raise InputError(f"{process.name} has ended, for the reason above, so the others were stopped.")
                print(f"{process.name} has ended with status {process.exitcode}. The rest goes on.", file=sys.stderr)
        return False
    finally:
        _stop(running)
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)


def _run_job(job: Job, supervisor: int) -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    try:
        job(functools.partial(_is_orphan, supervisor))
    except (InputError, OSError) as error:
        print(f"Error: {multiprocessing.current_process().name}: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT)


def _is_orphan(supervisor: int) -> bool:
    return os.getppid() != supervisor


def _stop(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    deadline_s = time.monotonic() + _GRACE_S
    for process in processes:
        process.join(max(deadline_s - time.monotonic(), 0.0))
        if process.exitcode is None:
            print(f"{process.name} did not stop within {_GRACE_S:.0f} s, and is killed.", file=sys.stderr)
            process.kill()
            process.join()
