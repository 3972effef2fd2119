"""Measure figures, print each beside its target, and write them into docs/reference/figures.

    make bench                        every case; this takes hours
    make bench CASES="clip camera"    some cases, or all cases of an area
    make bench CASES=--list           their names

An area is a module in this folder. A case is a function in it that is marked `@case` and returns a list of `Figure`.
The first line of its docstring says what is run, and whether the data is real, rendered or simulated.
"""

import argparse
import importlib
import os
import sys
import time
import traceback
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", OPENCV_FOR_THREADS_NUM="1")

from harness import table
from harness.figures import CASES, Figure


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="cases or areas")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--no-write", action="store_true", help="leave the docs alone")
    arguments = parser.parse_args()
    areas = sorted(file.stem for file in Path(__file__).parent.glob("[!_]*.py") if file.stem != "run")
    for area in areas:
        importlib.import_module(area)
    if unknown := set(arguments.names) - set(CASES) - set(areas):
        parser.error(f"there is no case or area {', '.join(sorted(unknown))}; --list names them")

    wanted = set(arguments.names or areas)
    missed = 0
    for name, case in CASES.items():
        if wanted & {name, case.area}:
            print(f"{case.area}: {name}: {case.description}", flush=True)
            if not arguments.list:
                figures = _measure(case)
                missed += sum(not figure.met for figure in figures)
                if not arguments.no_write:
                    table.update(name, figures)
    if not arguments.list:
        print(f"Figures that miss their target: {missed}.")
    return missed > 0


def _measure(case):
    start_s = time.monotonic()
    try:
        figures = list(case.function())
    except Exception:  # the other cases are still worth having
        traceback.print_exc()
        figures = [Figure("the case runs to its end", False, expect=True)]
    for figure in figures:
        mark = "" if figure.met else "MISSED"
        print(f"    {figure.name:<52} {figure.measured:>18}  {figure.target:<24} {mark}".rstrip())
    print(f"    ({time.monotonic() - start_s:.0f} s)", flush=True)
    return figures


if __name__ == "__main__":
    sys.exit(main())
