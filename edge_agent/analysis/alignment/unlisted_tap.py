"""Recognises a tap that the line file does not list, and tells it from a wrong CT ratio.

A tap shows in three ways. Its load is a balanced differential before the fault. If its transformer is earthed on the
line's side, it draws the same current in all three phases during any ground fault, lagging the residual voltage. And
when it is switched in, its load or its inrush is a weak, lasting differential that lags the voltage.

One end's wrong CT ratio can give the same differential as a tap's load. But a wrong ratio also scales every change in
the current that passes through the line, which a tap leaves alone. Such a change shows in every faulted phase of an
external fault, and as a rule in the healthy phases of a ground fault on the line. On a line with branches,
a lightly loaded end whose current is reversed or rolled can pass for a tap too, until it feeds a fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from edge_agent.analysis.alignment.prefault import CHANGE_CYCLES, EndPhasors
from edge_agent.analysis.elements.taps import UNLISTED
from edge_agent.analysis.line_model.error_budget import HIDDEN_CHARGING, TAP_INFEED
from edge_agent.analysis.line_model.parameters import charging_a, idle_a, least_fault_a
from edge_agent.analysis.line_model.spurs import OVERLOAD, earthed_siemens, rating_a, taps
from edge_agent.analysis.signals.phasors import is_balanced
from edge_agent.event import Finding
from edge_agent.settings.line import Branch, Line
from hw_drivers.arrays import Floats

UNLISTED_TAP = "unlisted_tap"
_LARGEST_MVA = 400.0
_LEAKAGE = 0.12  # per unit: a usual transformer's
_LEAKAGE_MVA = 100.0  # a large tap's rating, which stands for one whose leakage has not been measured
_HEALTHY = 0.85  # of rated voltage
_FED = 0.85  # of the largest end's change: a differential that the ends feed is no smaller
_LEAST_OHM = 100.0  # a 100 MVA load is more than this from 110 kV upwards
_LOAD_LAG, _INRUSH_LAG = 0.07, 0.5
"""Reactances over the impedance. An arc that grows in one phase can seem to lag, but not a balanced fault."""
_CROSSTALK = 0.005  # of the largest current: public records show up to 0.2 % of it in a healthy phase's differential
_STEADY = 0.25  # of a change: what transients move it by in half a cycle
_CLEARLY = 1 / 3  # of the gap between two explanations: the most that the better one may leave


@dataclass(frozen=True, slots=True)
class UnlistedTap:
    load_mva: complex = 0j
    """The power that leaves the line before the fault."""
    earthed_siemens: float = 0.0
    """The zero-sequence admittance that a ground fault shows, as if it were at mid-line."""
    switched_mva: float = 0.0
    """What the disturbance adds to its load, if the disturbance is its own."""

    @property
    def finding(self) -> Finding:
        seen = {
            f"About {self.flow}.": self.load_mva,
            "An earthed transformer draws current from the line.": self.earthed_siemens,
            "A load, a transformer or a shunt reactor was switched in between the ends.": self.switched_mva,
        }
        signs = (sign for sign, size in seen.items() if size)
        otherwise = "list its reactor's currents" if self.switched_mva else "check the CTs' ratios"
        message = (
            f"{' '.join(signs)} The line probably has a tap that its file does not list: add it under [[branches]]. "
            "Until then the interval is wider, and a fault on that tap shows at its tee. "
            f"If the line has no tap, {otherwise}."
        )
        return Finding(code=UNLISTED_TAP, station=None, message=message)

    @property
    def flow(self) -> str:
        way = "leaves" if self.load_mva.real > 0 else "enters"
        return f"{abs(self.load_mva.real):.0f} MW {way} the line between its ends"

    def added_to(self, line: Line) -> Line:
        """Returns the line with this tap at mid-line. Its rating leaves room for the load to double."""
        leakage_mva = _leakage_mva(line, self.earthed_siemens)
        mva = max(2 * abs(self.load_mva) + self.switched_mva, leakage_mva)
        keys: dict[str, Any] = {"transformer_percent": 100 * _LEAKAGE * mva / (leakage_mva or _LEAKAGE_MVA)}
        keys |= {"transformer_mva": mva} | ({"winding": "earthed_star"} if leakage_mva else {})
        tap = Branch.model_construct(None, name=UNLISTED, at_km=line.length_km / 2, length_km=0.0, **keys)
        return line.model_copy(update={"branches": (*line.branches, tap)})


def load_mva(line: Line, prefault: EndPhasors) -> complex:
    """Returns the differential as a load, if it is a balanced one on a line whose ends are all closed, or else 0."""
    closed = np.abs(prefault.measured[:, 3:]).min() > idle_a(line) / 4
    normal = np.abs(prefault.measured[:, :3]).min() > _HEALTHY * line.phase_voltage_v
    powers_mva = 3e-6 * prefault.voltages_v.mean(axis=0) * prefault.currents_a.sum(axis=0).conj()
    mva = complex(powers_mva.mean())
    balanced = np.abs(powers_mva - mva).max() < abs(mva) / 2
    return mva if closed and normal and balanced and abs(mva) / 3 < abs(mva.real) and abs(mva) < _LARGEST_MVA else 0j


def steady_change(changes: Sequence[EndPhasors]) -> EndPhasors | None:
    """Returns the disturbance's change, unless a fault ended, grew or spread meanwhile, which phasors cannot show."""
    if len(changes) < 2:
        return None
    first_a, second_a = changes[0].currents_a, changes[1].currents_a
    return changes[0] if np.abs(second_a - first_a).max() < _STEADY * np.abs(first_a).max() else None


def with_disturbance(
    line: Line, tap: UnlistedTap | None, prefault: EndPhasors, changes: Sequence[EndPhasors]
) -> UnlistedTap | None:
    """Adds what the disturbance shows to what the load has shown of a tap. A listed tap explains any switching."""
    siemens = mva = 0.0
    if steady_change(changes):
        # A saturating CT's error can look like a winding's current for a moment, but it goes on growing.
        first, second = (_earthed_siemens(line, prefault, change) for change in changes[:2])
        siemens = first if abs(second - first) < _STEADY * first else 0.0
    if len(changes) == len(CHANGE_CYCLES) and not taps(line):
        first, *later = (_switched_mva(line, prefault, change) for change in changes)
        mva = first if all(0 < each < (1 + _STEADY) * first for each in later) else 0.0
        added_a = changes[0].currents_a.sum(axis=0)
        if mva and abs(added_a.sum()) > np.abs(added_a).max() / 4:  # Only an earthed winding's inrush has a residual.
            siemens = mva / _leakage_mva(line, 1.0)
    return replace(tap or UnlistedTap(), earthed_siemens=siemens, switched_mva=mva) if siemens or mva else tap


def _leakage_mva(line: Line, siemens: float) -> float:
    """Returns the rating of a usual transformer whose leakage has this admittance."""
    return 3e-6 * line.phase_voltage_v**2 * siemens * _LEAKAGE


def _earthed_siemens(line: Line, prefault: EndPhasors, change: EndPhasors) -> float:
    """Returns the admittance of an earthed winding that a ground fault shows beyond those of the listed taps, or 0.

    It is measured in a phase that keeps its voltage. A fault there would be resistive, and a winding is inductive.
    """
    with_vts = prefault.measured[:, :3].any(axis=1)
    sizes_v = np.abs((prefault.measured + change.measured)[with_vts, :3]).min(axis=0, initial=np.inf)
    healthy_a = change.currents_a.sum(axis=0)[sizes_v > _HEALTHY * line.phase_voltage_v]
    residual_v = max(change.voltages_v.mean(axis=1), key=abs)
    if not (len(healthy_a) and residual_v):
        return 0.0
    current_a = min(healthy_a, key=abs)
    # A listed tap may see a higher residual voltage than any end does.
    most_v = max(abs(residual_v), np.abs(change.measured[:, :3].mean(axis=1)).max())
    allowed_a = least_fault_a(line) / 2 + OVERLOAD * earthed_siemens(line) * most_v + _noise_a(line, change, 0.0).max()
    siemens = 1j * current_a / residual_v
    inductive = abs(siemens.imag) < siemens.real / 2
    plausible = _leakage_mva(line, abs(siemens)) < _LARGEST_MVA
    if abs(current_a) < allowed_a or not (inductive and plausible):
        return 0.0
    return float(abs(siemens) - earthed_siemens(line))


def _switched_mva(line: Line, prefault: EndPhasors, change: EndPhasors) -> float:
    """Returns the size of a disturbance that is a transformer's load or inrush, or 0 if it may be a fault.

    The voltage at the tap is not known, so the current must lag that of every end, and every end's at mid-line.
    """
    added_a = change.currents_a.sum(axis=0)
    size_a = float(np.abs(added_a).max())
    voltages_v = np.concatenate([(prefault.measured + change.measured)[:, :3], prefault.voltages_v + change.voltages_v])
    passes_through = size_a < _FED * np.abs(change.currents_a).max()
    if passes_through or size_a < least_fault_a(line) / 2 or np.abs(voltages_v).min() < _HEALTHY * line.phase_voltage_v:
        return 0.0
    ohm = voltages_v @ added_a.conj() / np.vdot(added_a, added_a).real
    lagging = (ohm.imag > (_LOAD_LAG if is_balanced(added_a) else _INRUSH_LAG) * np.abs(ohm)).all()
    return 3e-6 * line.phase_voltage_v * size_a if lagging and np.abs(ohm).min() > _LEAST_OHM else 0.0


def borne_out(
    line: Line, prefault: EndPhasors, change: EndPhasors, corrected: EndPhasors
) -> Literal["tap", "ratio"] | None:
    """Returns which cause of the load's differential the disturbance shows, if it shows either.

    `corrected` is the disturbance's change with the supposed wrong ratio undone. A ratio must then leave nothing,
    while a tap's own motors or generators may add to the fault.
    """
    if _earthed_siemens(line, prefault, change) and _earthed_siemens(line, prefault, corrected):
        return "tap"
    by_tap, by_ratio = change.currents_a.sum(axis=0), corrected.currents_a.sum(axis=0)
    gap_a = np.abs(by_tap - by_ratio)
    telling = gap_a > _noise_a(line, change, float(np.abs(prefault.currents_a.sum(axis=0)).max()))
    tap = (telling & (np.abs(by_tap) < _CLEARLY * gap_a)).any()
    ratio = (telling & (np.abs(by_ratio) < np.minimum(_CLEARLY * gap_a, _noise_a(line, change, 0.0)))).any()
    return None if tap == ratio else "tap" if tap else "ratio"


def feeds_as_wired(change: EndPhasors, corrected: EndPhasors, end_index: int) -> bool:
    """Whether the disturbance rules out reversed or rolled CTs at this end, which `corrected` has undone.

    As wired, the end feeds the fault from an inductive network, and corrected it would not. A fault behind a miswired
    end looks the same, but then the corrected currents pass through the line.
    """
    wired, otherwise = (
        np.vdot(each.measured[end_index, 3:], -each.measured[end_index, :3]) for each in (change, corrected)
    )
    through = np.abs(corrected.currents_a.sum(axis=0)).max() < _CLEARLY * np.abs(corrected.currents_a).max()
    return bool(wired.imag > abs(wired.real) and otherwise.imag < wired.imag / 2 and not through)


def _noise_a(line: Line, change: EndPhasors, load_a: float) -> Floats:
    """Returns how much each healthy phase's differential may change because of the CTs, the charging and the taps."""
    dips = np.abs(change.measured[:, :3]).max(axis=0) / line.phase_voltage_v
    following_a = HIDDEN_CHARGING * charging_a(line) + TAP_INFEED * rating_a(line) + load_a
    return np.asarray(
        _CROSSTALK * np.abs(change.measured[:, 3:]).max() + following_a * np.maximum(dips, dips.max() / 4)
    )
