"""Both ends' pre-fault phasors, and the time offset between the ends that they show.

At mid-line, a healthy line's two voltages are equal and its two currents opposite. A clock error rotates both by the
same angle. A wrong reactance rotates only the voltage, and a wrong charging current or a reactor only the current. So
the two angles are averaged, each weighted by the error that the settings and instruments could give it. On a line
with branches, two ends' currents need not be opposite, and only the voltages count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model import error_budget as budget
from edge_agent.analysis.line_model.parameters import charging_a, idle_a, least_fault_a, series_ohm
from edge_agent.analysis.line_model.propagation import Propagation
from edge_agent.analysis.line_model.spurs import OVERLOAD, rating_a, taps
from edge_agent.analysis.line_model.tree import leg
from edge_agent.analysis.signals.phasors import PHASOR_TICKS, tick_phasors
from edge_agent.analysis.signals.ticks import CYCLE_TICKS, REACH_TICKS, tick_at
from edge_agent.settings.line import Line
from hw_drivers.arrays import Complexes, median

CHANGE_CYCLES = 1.5, 2, 3, 4
"""A fault lasts through the first two of these as a rule, and a load that is switched in through all of them."""
_MOST_CYCLES = 4
_LIVE = 0.5  # of rated voltage


@dataclass(frozen=True, slots=True, eq=False)
class EndPhasors:
    """RMS phasors, ends by phases. An end without voltages has zeros for them."""

    measured: Complexes
    """The phasors at the terminals: voltages, then currents."""
    voltages_v: Complexes
    """The voltages propagated to mid-line. The currents are at mid-line too."""
    currents_a: Complexes
    indices: tuple[int, ...] = (0, 1)
    """Which of the line's ends these are."""

    @classmethod
    def of(cls, line: Line, measured: Complexes, indices: tuple[int, ...] = ()) -> Self:
        indices = indices or tuple(range(len(measured)))
        propagated = (_to_midline(line, indices) @ measured[..., None])[..., 0]
        voltages_v = propagated[:, :3] * measured[:, :3].any(axis=1, keepdims=True)
        return cls(measured, voltages_v, propagated[:, 3:], indices)

    @classmethod
    def before_disturbance(cls, line: Line, *ends: EndSignals) -> Self | None:
        """Measures up to four pre-fault cycles. Returns None if the ends share less than one."""
        start, stop = max(end.own_ticks.first for end in ends), min(end.own_ticks.stop for end in ends)
        if onsets_ns := _onsets_ns(ends):
            stop = min(stop, tick_at(line, min(onsets_ns)) - REACH_TICKS)
        if taps(line):  # A fault past a tap may be too weak to be confirmed, or even to pick up, until it is cleared.
            picked_up = [tick_at(line, onset.inception_ns) - REACH_TICKS for end in ends for onset in end.onsets]
            stop = min([stop, *(tick for tick in picked_up if tick > start + _MOST_CYCLES * CYCLE_TICKS)])
            stop = stop if any(end.confirmed_ns for end in ends) else min(stop, start + _MOST_CYCLES * CYCLE_TICKS)
        for cycles in range(min((stop - start) // CYCLE_TICKS, _MOST_CYCLES), 0, -1):
            count = cycles * CYCLE_TICKS
            turns = np.exp(-1j * math.tau * np.arange(count) / CYCLE_TICKS) * math.sqrt(2) / count
            measured = np.array(
                [end.own_ticks.between(stop - count, stop) @ turns for end in ends], dtype=np.complex128
            )
            if not np.isnan(measured).any():
                return cls.of(line, measured, tuple(end.end_index for end in ends))
        return None

    def changes(self, line: Line, *ends: EndSignals) -> list[Self]:
        """Returns what the first disturbance has added to these pre-fault phasors, after each of `CHANGE_CYCLES`.

        The list stops short at a gap or at the end of the samples, and is empty without a disturbance.
        """
        found: list[Self] = []
        onsets_ns = _onsets_ns(ends)
        for cycles in CHANGE_CYCLES if onsets_ns else ():
            stop = tick_at(line, min(onsets_ns)) + round(cycles * CYCLE_TICKS)
            during, before = (
                np.array([tick_phasors(end.own_ticks.between(last - PHASOR_TICKS, last)) for end in ends])
                for last in (stop, stop - math.ceil(cycles + 0.5) * CYCLE_TICKS)
            )
            change = (during - before) * np.exp(1j * np.angle(np.vdot(before, self.measured)))
            if np.isnan(change).any():
                break
            found.append(self.of(line, change, self.indices))
        return found

    def live(self, line: Line) -> list[bool]:
        """For each end, whether its VTs show a voltage on any phase."""
        return [bool(np.abs(phases).max() > _LIVE * line.phase_voltage_v) for phases in self.measured[:, :3]]

    def loaded(self, line: Line) -> bool:
        """Whether enough load flows through the line for the ends' currents to be compared."""
        least_a = max(0.25 * least_fault_a(line), 0.75 * charging_a(line))
        return bool(median(np.abs(self.currents_a)).min() > least_a)

    def tests_wiring(self, line: Line) -> bool:
        """Whether each end carries so much that a reversed or rolled CT could not pass for the taps' load."""
        return self.loaded(line) and bool(median(np.abs(self.currents_a)).min() > OVERLOAD * rating_a(line))


def _onsets_ns(ends: Sequence[EndSignals]) -> list[int]:
    """Returns the confirmed pick-ups or, failing those, the others."""
    confirmed_ns = [onset_ns for end in ends for onset_ns in end.confirmed_ns]
    return confirmed_ns or [onset.inception_ns for end in ends for onset in end.onsets]


@lru_cache(maxsize=256)
def _to_midline(line: Line, indices: tuple[int, ...]) -> Complexes:
    legs, unit_states = (leg(line, index) for index in indices), np.eye(6, dtype=np.complex128)[:, None]
    return np.array([Propagation.rated(own).from_end(end, unit_states, km)[:, 0].T for own, end, km in legs])


@dataclass(frozen=True, slots=True)
class TimeOffset:
    """How far the second end's clock seems to be ahead. An angle gives this only within half a cycle either way."""

    late_ns: float
    uncertainty_ns: float


def time_offset(line: Line, prefault: EndPhasors, heaviest_a: float = 0.0) -> TimeOffset | None:
    """Returns the time offset that the phasors' angles show.

    Returns None when the line is dead, or open at one end, whose VTs may then show another part of the grid.
    On a line of four ends, `heaviest_a` is the largest load of any of them.
    """
    if line.branches:
        return _by_voltage(line, prefault, heaviest_a)
    if not prefault.loaded(line):
        return None
    through_a = float(median(np.abs(prefault.currents_a).ravel()))
    by_current = _angle_between_rad(prefault.currents_a[0], -prefault.currents_a[1])
    vts_rad, cts_rad = budget.between_ends(line)
    current_rad = math.hypot(cts_rad, budget.HIDDEN_CHARGING * charging_a(line) / through_a)
    angle_rad, error_rad = by_current, current_rad
    if all(prefault.live(line)):
        load_angle_rad = through_a * abs(series_ohm(line)[0]) / line.phase_voltage_v
        # A series capacitor may be in service or bypassed, so its voltage is not known.
        capacitor_rad = through_a * line.series_capacitor.xc_ohm / line.phase_voltage_v if line.series_capacitor else 0
        angle_rad, error_rad = (
            _angle_between_rad(*prefault.voltages_v),
            math.hypot(vts_rad, budget.POOR_SETTINGS * budget.X1_ERROR * load_angle_rad, capacitor_rad),
        )
        apart_rad = math.remainder(by_current - angle_rad, math.tau)
        mismatch_a = np.abs(prefault.currents_a[0] + prefault.currents_a[1] * np.exp(1j * angle_rad)).max()
        if mismatch_a > (4 * math.hypot(error_rad, current_rad) + 0.1) * through_a:
            error_rad = math.hypot(error_rad, load_angle_rad / 2)  # a bad CT spoils the propagated voltage
        else:
            angle_rad += apart_rad * error_rad**2 / (error_rad**2 + current_rad**2)
            error_rad *= current_rad / math.hypot(error_rad, current_rad)
    return TimeOffset(angle_rad / math.tau * line.cycle_ns, error_rad / math.tau * line.cycle_ns)


def _by_voltage(line: Line, prefault: EndPhasors, heaviest_a: float) -> TimeOffset | None:
    sizes_a = median(np.abs(prefault.measured[:, 3:]))
    if not all(prefault.live(line)) or sizes_a.min() < idle_a(line):
        return None
    # The drop that a tap or a fourth end causes on the way to the common point is not known.
    unknown_a = rating_a(line) / 4 + (len(line.ends) > 3) * max(sizes_a.max(), heaviest_a) / 4
    drop_v = math.hypot(budget.POOR_SETTINGS * budget.X1_ERROR * sizes_a.max(), unknown_a) * abs(series_ohm(line)[0])
    error_rad = math.hypot(budget.between_ends(line)[0], drop_v / line.phase_voltage_v)
    return TimeOffset(
        *(rad / math.tau * line.cycle_ns for rad in (_angle_between_rad(*prefault.voltages_v), error_rad))
    )


def _angle_between_rad(first: Complexes, second: Complexes) -> float:
    """Returns the angle between two sets of phasors. It is the phases' median, so that one bad phase does not count."""
    products = first * second.conj()
    rough = products.sum()
    return float(np.angle(rough) + median(np.angle(products * rough.conjugate())))
