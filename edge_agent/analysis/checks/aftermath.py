"""Checks a verdict against how the fault ended, which can show what no phasor of the fault does.

A line's currents stop when its breakers open, and go on while they are closed. Another circuit's currents do neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from edge_agent.analysis.checks.load import CHECK_CTS, IN_SERVICE_PU, Mistake
from edge_agent.analysis.checks.waveforms import EndCycles
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.parameters import idle_a, least_fault_a
from edge_agent.analysis.signals.ticks import tick_at
from edge_agent.analysis.verdict.conclusion import Conclusion
from edge_agent.event import IN_DOUBT
from edge_agent.settings.line import Line

_GONE = 0.2
"""What is left of a voltage or a load that has been switched off."""


@dataclass(frozen=True, slots=True)
class Aftermath:
    """What one end's waveforms and 52a contacts show from a fault's first whole cycle on."""

    opened: bool
    recovered: bool
    """The voltages came back, and the line was in service."""
    flows_when_dead: bool
    flows_when_open: bool
    stops_when_on: bool

    @classmethod
    def of(cls, line: Line, cycles: EndCycles, onset_ns: int) -> Self | None:
        later, sizes = cycles.ticks > tick_at(line, onset_ns), np.abs(cycles.phasors)
        if later.all() or not later.any():
            return None
        (was_v, was_a), (now_v, now_a) = sizes[:, 0].reshape(2, 3, 1), sizes[:, later].reshape(2, 3, -1)
        loaded, live = bool(cycles.clean[1, 0]), was_v.min() > IN_SERVICE_PU[0] * line.phase_voltage_v
        contacts = [each.states for each in cycles.end.window.signals if each.role == "closed" and each.states[0]]
        stayed_closed = bool(contacts) and all(states.all() for states in contacts)
        dropped_out = bool(contacts) and not any(states[-1] for states in contacts)
        worst = int(now_a[:, 0].argmax())
        stopped = now_a[worst] < min(_GONE * was_a[worst, 0] * loaded, idle_a(line))
        # A light load may pass through zero later. Only a breaker takes a fault's current straight to nothing.
        interrupted = stopped[: int((now_a[worst] < now_a[worst, 0] / 2).argmax()) + 3].any() or stopped[-3:].all()
        dead = (now_v < np.minimum(_GONE * was_v, now_v[:, :1] / 2)) & live
        alive = (now_v > 0.9 * was_v).all(axis=0) & live
        flows = cycles.clean[1, later] & (now_a.min(axis=0) > 0.7 * now_a.max(axis=0))
        flows &= now_a.max(axis=0) < 3 * was_a.max() + least_fault_a(line)  # as a load does, and a fault does not
        resumed = loaded & (np.abs(now_a - was_a) < was_a / 2).all(axis=0)
        on_line_side = line.ends[cycles.end.end_index].vt_side == "line"
        return cls(
            opened=bool(
                interrupted or (dead[worst] & (now_a[worst] < idle_a(line))).any() or (contacts and not stayed_closed)
            ),
            recovered=bool(
                (alive & resumed).any() or (stayed_closed and alive[-1] and now_a[worst, -1] < now_a[worst, 0] / 2)
            ),
            flows_when_dead=bool(np.count_nonzero(dead.any(axis=0) & flows) > 1),
            flows_when_open=bool(dropped_out and np.median(now_a[:, -1]) > idle_a(line)),
            stops_when_on=bool(stayed_closed and on_line_side and stopped[-1] and alive[-1]),
        )


def against_breakers(after: Sequence[Aftermath], used: Sequence[EndSignals], found: Conclusion) -> Mistake | None:
    """Checks the verdict against how the fault ended, which shows another circuit's currents, and reversed CTs.

    To one end, a fault ahead through reversed CTs is exactly a fault behind. But its breaker clears the first and not
    the second.
    """
    station, symptom = used[0].window.station if len(used) == 1 else None, None
    # A failed breaker also passes current when it shows open, and one end's blown VT fuses also make a line seem dead.
    off = [each.flows_when_dead or (each.flows_when_open and found.verdict != "internal") for each in after]
    if all(off) and found.verdict in (("external", "internal") if station else ("external", "no_fault")):
        symptom = "the currents went on after the line was switched off, as another circuit's would"
    elif found.verdict == "internal" and all(each.stops_when_on for each in after):
        symptom = "the currents stopped while the line stayed in service, as another circuit's would"
    elif found.verdict == "external" and station and after[0].opened:
        symptom = "the fault seems behind this end, but its breaker opened, so the CTs may be reversed"
    elif found.verdict == "internal" and station and after[0].recovered and not after[0].opened:
        symptom = "the fault ended while this end's breaker stayed closed, so the CTs may be reversed"
    return Mistake(IN_DOUBT, symptom, CHECK_CTS, "polarity", station) if symptom else None
