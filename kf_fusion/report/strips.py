"""The report's strips, which show when each input was fused, doubted or absent, and why."""

from __future__ import annotations

import itertools

import numpy as np

from kf_fusion.analysis import usage
from kf_fusion.fusion import messages
from kf_fusion.fusion.inputs import Input
from kf_fusion.inertial.health import Event
from kf_fusion.jit.kernels import Array
from kf_fusion.report.panels import Axis, Panel, Spans
from kf_fusion.report.trace import Trace

DOUBTED, RESET = "#d5202a", "#000000"

_FUSED, _ABSENT, _IDLE = "#8fd3b6", "#c4c4c4", "#b9cfe8"
_DROPS = (DOUBTED, "#e69f00", "#8e3b8e", "#7a4a12")
_REMARKS = ("#0072b2", "#cc79a7", "#6b6b00", "#56b4e9")
_NO_DOUBT = (Event.BEFORE_START, Event.UNUSED)  # there is nothing against these samples
_UPPER, _LOWER = (0.25, 1.0), (0.0, 0.2)
_SAME_TIME = 1e-3  # s


def outages(trace: Trace, each: Input, axis: Axis) -> Array:
    """Return rows of the start and end of each time in which nothing of an input was fused."""
    events = trace.events[each]
    longest = usage.patience(usage.times_of(events, [Event.RECEIVED]))
    fused = usage.times_of(events, [Event.FUSED, Event.UNUSED])
    return usage.gaps(fused, longest, axis.start, axis.end)


def resets(trace: Trace) -> Array:
    times = [usage.times_of(events, messages.RESETS) for events in trace.events.values()]
    return np.unique(np.concatenate(times))


def is_doubted(trace: Trace, each: Input, times: Array) -> Array:
    """Tell for each of an input's samples whether it was dropped."""
    events, tests = trace.events[each], trace.tests[each].rows
    drops = usage.times_of(events, set(messages.DROPS) - set(_NO_DOUBT))
    doubted = np.zeros(len(times), bool)
    wholly = np.setdiff1d(drops, usage.times_of(events, [Event.FUSED]))
    # A step may hold several samples. If only some of them were dropped, the tests say which.
    failed = np.sort(tests[tests[:, 1] > 1, 0])
    following = np.r_[drops, np.inf][np.searchsorted(drops, failed - _SAME_TIME)]
    failed = failed[following - failed < usage.STEP]  # else the filter has since thought again
    for ends, reach in ((wholly, usage.STEP - _SAME_TIME), (failed, _SAME_TIME)):
        following = np.r_[ends, np.inf][np.searchsorted(ends, times - _SAME_TIME)]
        doubted |= following - times < reach
    return doubted


def strip(trace: Trace, each: Input, axis: Axis, title: str) -> Panel:
    events = trace.events[each]
    told = {
        p.name: p.message.partition("; ")[0]
        for p in trace.engine.problems()
        if p.role == each.label
    }
    received, decided = (usage.times_of(events, e) for e in ([Event.RECEIVED], usage.FATES))
    absent = usage.gaps(received, usage.patience(received), axis.start, axis.end)
    spans, notes = [Spans("absent", _ABSENT, absent, _UPPER)], []
    drops, remarks = itertools.cycle(_DROPS), itertools.cycle(_REMARKS)
    for event, rows in events.items():
        name, times = event.name.lower(), np.unique(rows[:, 0])
        if event == Event.FUSED:
            spans.insert(0, Spans(name, _FUSED, usage.spans(times, decided), _UPPER))  # beneath
        elif event in messages.DROPS:
            colour = _IDLE if event in _NO_DOUBT else next(drops)
            spans.append(Spans(name, colour, usage.spans(times, decided), _UPPER))
        elif event in messages.RESETS:
            spans.append(Spans(name, RESET, np.column_stack([times - usage.STEP, times])))
        elif event in messages.MESSAGES:
            among = np.union1d(received, times)
            spans.append(Spans(name, next(remarks), usage.spans(times, among), _LOWER))
        if name in told:
            notes.append(f"{name} ({rows[:, 1].sum():.0f}): {told[name]}")
    return Panel(title, "strip", spans=spans, notes=notes)
