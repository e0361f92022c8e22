"""The least-noise compiler: the steps that leave the fewest predicted flips."""

from typing import ClassVar

from .base import Compiler
from .planning.menu import nearby
from .planning.planner import planned
from .sites.task import Plan, Task


class LeastNoiseCompiler(Compiler):
    """Choose a circuit's steps for the least sum of the probabilities that a rounding flips.

    It carries the mean and covariance of the error under the stated noise, through resets,
    measurements and corrections, and looks ahead. Each step stays on its gate's own modes.
    """

    name: ClassVar[str] = "least-noise"
    plans_for_noise: ClassVar[bool] = True

    def plan(self, task: Task) -> Plan:
        return planned(task, nearby, foresight=True)
