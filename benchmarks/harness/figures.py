"""A measured figure with its target, and the register of cases."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np


@dataclass(frozen=True)
class Figure:
    name: str
    value: float | bool | None  # None where nothing could be measured, which misses any target
    unit: str = ""
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    expect: bool | None = None  # for a yes or no

    @property
    def met(self):
        if self.value is None or math.isnan(self.value):
            return not self.target
        if self.expect is not None:
            return bool(self.value) == self.expect
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )

    @property
    def measured(self):
        return "none" if self.value is None else self._text(self.value)

    @property
    def target(self):
        bounds = (("≥ ", self.at_least), ("≤ ", self.at_most), ("", self.expect))
        return ", ".join(sign + self._text(bound) for sign, bound in bounds if bound is not None)

    def _text(self, value):
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        number = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{number}{'' if self.unit in ('', '°', '%') else ' '}{self.unit}"


@dataclass(frozen=True)
class Case:
    area: str
    description: str
    function: Callable


CASES: dict[str, Case] = {}


def case(function):
    if function.__name__ in CASES:
        raise ValueError(f"Two cases are named {function.__name__}.")
    CASES[function.__name__] = Case(function.__module__, function.__doc__.strip().splitlines()[0], function)
    return function


def health_figures(result):
    return [
        Figure("wrong and called good, worst drone", result.worst("silent_s"), "s", at_most=2),
        Figure("false alarms, worst drone", result.worst("false_alarm_s"), "s", at_most=3),
    ]
