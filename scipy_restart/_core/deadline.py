"""The user's `maxtime`: the one place where the clock is read.

The deadline belongs to the running call, so threads and nested solves each have their own.
"""

from contextvars import ContextVar
from time import monotonic, time
from typing import NamedTuple

from .outcome import Halt, Outcome

_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


class TimeLimit:
    """A context in which work is cut short after so many seconds; with None, never."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds

    def __enter__(self) -> None:
        self.token = _deadline.set(None if self.seconds is None else monotonic() + self.seconds)

    def __exit__(self, *_: object) -> None:
        _deadline.reset(self.token)


def has_deadline() -> bool:
    return _deadline.get() is not None


def seconds_left() -> float | None:
    deadline = _deadline.get()
    return None if deadline is None else max(deadline - monotonic(), 0.0)


class Cutoff(NamedTuple):
    """The deadline by the time of day, which other processes can read too."""

    moment: float

    def has_passed(self) -> bool:
        return time() >= self.moment


def cutoff() -> Cutoff | None:
    return None if (left := seconds_left()) is None else Cutoff(time() + left)


def is_late() -> bool:
    deadline = _deadline.get()
    return deadline is not None and monotonic() >= deadline


def halt_if_late() -> None:
    if is_late():
        raise Halt(Outcome.MAXTIME)
