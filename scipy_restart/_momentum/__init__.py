"""The paper's loop, and the momentum, restart and step rules beside it."""

from .loop import accelerate
from .steps import Backtracking, FixedStep, first_step, step_rule

__all__ = ["Backtracking", "FixedStep", "accelerate", "first_step", "step_rule"]
