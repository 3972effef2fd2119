"""A worker drives some of the drones, in this process or in one of its own."""

import contextlib
import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any

from d2swarm_core.errors import InputError
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_tools.replay.drone_host import DroneHost, Step

Arrivals = Mapping[int, Sequence[tuple[int, bytes]]]  # for each drone that has work
WriterFactory = Callable[[int], DroneWriter | None]


class Worker:
    """A call is begun by `submit` and ended by `result`, so that workers in other processes work meanwhile."""

    def __init__(self, hosts: Sequence[DroneHost], open_writer: WriterFactory) -> None:
        self.hosts, self._open_writer = {host.drone.id: host for host in hosts}, open_writer

    def submit(self, method: str, *arguments: Any) -> None:
        self._call = method, arguments

    def result(self) -> dict[int, Step]:
        method, arguments = self._call
        return getattr(self, method)(*arguments)

    def start(self) -> dict[int, Step]:
        return {drone: host.start(self._open_writer(drone)) for drone, host in self.hosts.items()}

    def advance(self, from_ns: int, before_ns: int, arrivals: Arrivals) -> dict[int, Step]:
        return {drone: self.hosts[drone].advance(from_ns, before_ns, arrivals[drone]) for drone in arrivals}

    def finish(self) -> dict[int, Step]:
        with contextlib.ExitStack() as stack:  # one drone's failure must not cost another its results
            for host in reversed(self.hosts.values()):
                stack.callback(host.finish)
        return {}


class _ForkedWorker(Worker):
    """Forked after warming up, so that it shares the loaded code and needs nothing sent but packets."""

    def __init__(
        self, hosts: Sequence[DroneHost], open_writer: WriterFactory, earlier: Sequence["_ForkedWorker"]
    ) -> None:
        super().__init__(hosts, open_writer)
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=self._serve, args=(far_end, [self, *earlier]), daemon=True)
        self._process.start()
        far_end.close()

    def submit(self, method: str, *arguments: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # `result` explains
            self._pipe.send((method, arguments))

    def result(self) -> dict[int, Step]:
        try:
            result = self._pipe.recv()
        except (EOFError, ConnectionError):
            drones = ", ".join(f"uav{drone}" for drone in self.hosts)
            raise InputError(f"The process of {drones} was killed, perhaps for want of memory.") from None
        if isinstance(result, Exception):
            raise result
        return result

    def stop(self) -> None:
        self._pipe.close()
        self._process.join(1.0)
        self._process.kill()

    def _serve(self, pipe: Connection, workers: Sequence["_ForkedWorker"]) -> None:
        for worker in workers:  # or no worker would notice that the main process is gone
            worker._pipe.close()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                self._call = pipe.recv()
                pipe.send(self._result_or_error())

    def _result_or_error(self) -> dict[int, Step] | Exception:
        try:
            return super().result()
        except (InputError, OSError) as error:
            return error
        except Exception as error:  # a traceback does not cross a pipe, so it goes as text
            return RuntimeError(f"{type(error).__name__}: {error}\n{traceback.format_exc()}")


def process_count(workers: int) -> int:
    """0 workers means one for each core. Forking is safe on Linux only."""
    return (workers or len(os.sched_getaffinity(0))) if sys.platform == "linux" else 1


@contextlib.contextmanager
def start_workers(hosts: Sequence[DroneHost], open_writer: WriterFactory, wanted: int) -> Iterator[list[Worker]]:
    """Share out the drones. The worker of this process comes last."""
    count = min(process_count(wanted), len(hosts))
    forked: list[_ForkedWorker] = []
    try:
        for k in range(1, count):
            forked.append(_ForkedWorker(hosts[k::count], open_writer, forked))
        yield [*forked, Worker(hosts[::count], open_writer)]
    finally:
        for worker in forked:
            worker.stop()


def call_all(calls: Sequence[tuple[Worker, tuple[Any, ...]]]) -> dict[int, Step]:
    """Give each worker its call, and gather the drones' steps. This process works while the others do."""
    for worker, call in calls:
        worker.submit(*call)
    steps: dict[int, Step] = {}
    with contextlib.ExitStack() as stack:  # hears every worker even if one fails, the last in the list first
        for worker, _ in calls:
            stack.callback(lambda worker: steps.update(worker.result()), worker)
    return steps
