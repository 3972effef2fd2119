"""Compiles every kernel before the first frame. On the first run that is slow, so all cores take part."""

import contextlib
import gc
import mmap
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.sharedctypes import Synchronized

from numba.core import event

from d2swarm_core import codec, lie
from d2swarm_core.arrays import KERNELS
from d2swarm_core.component import Component

_MOST_KERNELS = 4096


def warm_up(components: Sequence[Component], processes: int) -> None:
    with collector_paused():
        kinds = list({type(component): component for component in components}.values())
        done = _fill_cache(kinds, min(processes, len(kinds))) if processes > 1 else []
        for component in components:
            if component not in done:
                component.warm_up()
        lie.warm_up()
        codec.warm_up()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The compiler makes many objects, and looking for garbage among them would add a tenth to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def compile_progress(show: Callable[[int, int], None]) -> Iterator[None]:
    """Whichever process has compiled a kernel calls `show` with how many are done, and how many are defined."""
    is_done = mmap.mmap(-1, _MOST_KERNELS)  # shared with forked processes

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            pass

        def on_end(self, ended: event.Event) -> None:
            if (kernel := ended.data["dispatcher"]) in KERNELS:
                is_done[KERNELS.index(kernel)] = 1
                show(sum(is_done[:]), len(KERNELS))

    with is_done, event.install_listener("numba:compile", Listener()):
        yield


def _fill_cache(components: list[Component], processes: int) -> list[Component]:
    """Share the components out among forked processes and this one, whose share is returned."""
    context = multiprocessing.get_context("fork")
    taken = context.Value("i", 0)
    helpers = [context.Process(target=_help, args=(components, taken), daemon=True) for _ in range(processes - 1)]
    for helper in helpers:
        helper.start()
    done = _take_turns(components, taken)
    for helper in helpers:
        helper.join()
    return done


def _help(components: list[Component], taken: Synchronized) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(Exception):  # the main process will meet the same error, and report it
        _take_turns(components, taken)


def _take_turns(components: list[Component], taken: Synchronized) -> list[Component]:
    done: list[Component] = []
    while True:
        with taken.get_lock():
            index, taken.value = taken.value, taken.value + 1
        if index >= len(components):
            return done
        components[index].warm_up()
        done.append(components[index])
