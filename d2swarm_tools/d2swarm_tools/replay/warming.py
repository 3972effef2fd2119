"""Compiles every kernel before the first frame. On the first run that takes minutes, so all cores take part."""

import contextlib
import multiprocessing
import signal
from collections.abc import Sequence
from multiprocessing.sharedctypes import Synchronized

from d2swarm_core import codec, lie
from d2swarm_core.component import Component


def warm_up(components: Sequence[Component], processes: int) -> None:
    lie.warm_up()
    codec.warm_up()
    kinds = list({type(component): component for component in components}.values())
    done = _fill_cache(kinds, min(processes, len(kinds))) if processes > 1 else []
    for component in components:
        if component not in done:
            component.warm_up()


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
