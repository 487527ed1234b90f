"""Calls of the user's function side by side: the option `workers`."""

import multiprocessing
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import takewhile
from multiprocessing.pool import ThreadPool
from typing import Any

from .._core.deadline import Cutoff, cutoff, has_deadline, is_late
from .._core.vectors import Array

Call = Callable[[Array], Any]
Map = Callable[[Call, Iterable[Array]], list[Any]]  # gives fewer results than points, if it is late


def start_workers(workers: Any, resources: ExitStack) -> Map:
    """Return a map that obeys `maxtime`. A pool, if any, lives as long as `resources`."""
    if callable(workers):
        return Parallel(workers)
    if workers in (None, 1):
        return in_turn
    method = multiprocessing.get_start_method(True) or multiprocessing.get_all_start_methods()[0]
    # A fork would inherit the locks that other threads hold, and nobody would release them.
    is_unsafe = method == "fork" and threading.active_count() > 1
    is_barred = is_unsafe or multiprocessing.current_process().daemon
    pool = ThreadPool if is_barred else multiprocessing.get_context(method).Pool
    return Parallel(resources.enter_context(pool(None if workers == -1 else int(workers))).map)


def in_turn(call: Call, points: Iterable[Array]) -> list[Any]:
    return [
        call(x) for x in (takewhile(lambda _: not is_late(), points) if has_deadline() else points)
    ]


@dataclass(frozen=True)
class Parallel:
    map: Callable[..., Iterable[Any]]

    def __call__(self, call: Call, points: Iterable[Array]) -> list[Any]:
        end, points = cutoff(), list(points)
        results = list(self.map(call if end is None else _Timely(call, end), points))
        if len(results) < len(points):  # a map takes the user's StopIteration for its own end
            raise StopIteration
        if end is None or is_late():
            return [result for result in results if not isinstance(result, Cutoff)]
        # A worker's clock may be ahead of ours.
        return [
            call(x) if isinstance(r, Cutoff) else r for x, r in zip(points, results, strict=True)
        ]


@dataclass(frozen=True)
class _Timely:
    call: Call
    end: Cutoff

    def __call__(self, x: Array) -> Any:
        return self.end if self.end.has_passed() else self.call(x)
