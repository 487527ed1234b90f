"""The one loop of every run, with constraints or without. A run is in one of three states:

    stepping   The lead yields iterates. The log takes each in, and the judge glances at it.
               This ends with a cue: a test is due, progress has stalled, or a stop is proposed.
    testing    The judge gives a verdict on the latest iterate, and the log takes in its findings.
               After Resume, the lead steps on with the evidence. After Stuck, its floor does.
    stopped    After Stop. The log holds the point to return.

The three parts meet only here, and only through values.
"""

from collections.abc import Callable

from .._core.outcome import Halt, Outcome
from .._core.workspace import workspace
from .._stopping.judge import Judge
from .._stopping.verdicts import Stop
from .lead import Leader
from .log import Log


def drive(log: Log, judge: Judge, make_lead: Callable[[], Leader]) -> Outcome:
    """Run to the end. The lead is made only if there are steps to take, as that may call f."""
    room = workspace(log.problem.start.x) if log.plan.is_long else None
    try:
        stop = _run(log, judge, make_lead)
    except Halt as halt:
        stop = Stop(halt.outcome)
    except RuntimeError as error:
        # A generator turns the user's StopIteration into this.
        if isinstance(error.__cause__, StopIteration):
            raise error.__cause__ from None
        raise
    finally:
        del room
    log.settle(stop := judge.qualified(stop))
    return stop.outcome


def _run(log: Log, judge: Judge, make_lead: Callable[[], Leader]) -> Stop:
    if outcome := judge.refusal():
        return Stop(outcome)
    iterate, cue = judge.first_glance()
    if isinstance(cue, Stop):
        return cue
    lead = make_lead()
    iterates = lead.start()
    while True:
        try:
            for iterate in iterates if cue is None else ():
                if cue := judge.glance(iterate := log.add(iterate)):
                    break
        except Halt as halt:
            cue = Stop(halt.outcome, halt.at)
        if lead.aside is not None:
            log.offer(lead.aside)
        verdict, findings = judge.judge(iterate, cue or Stop(Outcome.NO_PROGRESS), lead.is_plain)
        log.take(findings)
        if isinstance(verdict, Stop):
            return verdict
        iterates, cue = lead.resume(verdict, iterates), None
        del verdict, findings  # vectors may be long
