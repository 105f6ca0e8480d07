"""Plausibility checks, which recognise miswired and failed CTs and VTs from both ends' pre-fault phasors.

When the ends disagree at mid-line, each known wiring error is undone in turn: a wrong ratio, reversed polarity in any
phases, and swapped or rolled phases. The error whose removal makes the ends agree is reported. A differential in one
phase that no such error explains is not called wiring, because it may be a fault that began before the record.

A balanced differential is put down to a tap that the line file does not list, unless it is just what a wrong CT ratio
would give: a large share of the load, and exactly in phase with it. Where the load fits both, the disturbance decides
if it can. If it cannot, the likelier cause is reported, and the analysis allows for both.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations, product
from typing import Literal, NamedTuple

import numpy as np

from edge_agent.analysis.alignment.prefault import EndPhasors
from edge_agent.analysis.alignment.unlisted_tap import (
    UnlistedTap,
    borne_out,
    feeds_as_wired,
    load_mva,
    steady_change,
    with_disturbance,
)
from edge_agent.analysis.line_model.error_budget import B1_ERROR
from edge_agent.analysis.line_model.parameters import charging_a, idle_a, least_fault_a, series_ohm
from edge_agent.analysis.line_model.spurs import OVERLOAD, earthed_siemens, rating_a, taps
from edge_agent.analysis.signals.phasors import TO_SEQUENCES
from edge_agent.event import Finding
from edge_agent.settings.line import Line
from hw_drivers.arrays import Complexes, Flags, Floats, median
from hw_drivers.wording import factor

_CURRENT_TOLERANCE = 0.08  # of the through-current: protection CTs at light load stay inside it
_VOLTAGE_TOLERANCE = 0.1  # of rated
_VOLTAGES, _CURRENTS = slice(0, 3), slice(3, 6)
_EXPLAINED = 0.25  # the most that undoing a wiring error may leave of a mismatch
_FUSE_LEVEL = 0.7  # of the other end's voltage on that phase
_LEAST_RATIO_STEP = 0.11  # of the larger reading: the taps of a CT are seldom closer
_COLLINEAR = 0.012  # of the load: what the CTs' phase errors leave, in the mean of three, once a wrong ratio is undone

WiringErrorKind = Literal["polarity", "phases", "ratios"]


class _WiringError(NamedTuple):
    words: str
    """The end of a sentence that begins "The two ends' CTs" or "The two ends' VTs"."""
    kind: WiringErrorKind | None = None


_Undo = Callable[[EndPhasors], EndPhasors]


class _Explanation(NamedTuple):
    gap_v: float
    """What is left between the ends' voltages once the error is undone."""
    end_index: int
    error: _WiringError
    undo: _Undo
    exact: bool
    """Whether it is a ratio that a CT could have, and leaves the currents exactly in phase."""


@dataclass(frozen=True, slots=True)
class Plausibility:
    findings: tuple[Finding, ...] = ()
    current_mismatch: float = 0.0
    """The disagreement of the ends' currents as a share of the load, when it is large enough for a finding."""
    voltages_unusable: tuple[int, ...] = ()
    """The ends whose voltages are not the line's."""
    open_vts_on_bus: bool = False
    """Whether an open end's VTs show the bus and not the line, whatever the line file says."""
    error_kind: WiringErrorKind | None = None
    """The kind of wiring error that explains a `wiring` finding, if a known one does."""
    unlisted: UnlistedTap | None = None
    """A tap that the line file does not list, if the currents suggest one."""
    ratio_doubt: float = 0.0
    """Its load as a share of the line's, if a wrong CT ratio would explain that nearly as well."""


def check_plausibility(line: Line, prefault: EndPhasors, changes: Sequence[EndPhasors] = ()) -> Plausibility:
    """The currents are checked only if every end is there. `changes` are those of the first disturbance, if any."""
    if len(prefault.indices) < len(line.ends):
        return _check_all_voltages(line, prefault)
    found = _check_currents(line, prefault, changes) or _check_all_voltages(line, prefault)
    # Without load, a healthy phase's differential could come from a CT of the wrong polarity.
    proven = (prefault.loaded(line) or line.branches) and not (found.current_mismatch or found.voltages_unusable)
    if not proven or line.series_capacitor:
        return found
    tap = with_disturbance(line, found.unlisted, prefault, changes)
    return replace(found, findings=(tap.finding,), unlisted=tap) if tap else found


def _check_all_voltages(line: Line, prefault: EndPhasors) -> Plausibility:
    """Each end's voltages are compared with the first's."""
    pairs = [
        EndPhasors.of(line, prefault.measured[[0, k]], (prefault.indices[0], n))
        for k, n in enumerate(prefault.indices)
        if k
    ]
    checks = [_check_voltages(line, pair) for pair in pairs]
    # An end that agrees with some other end is not the one at fault.
    cleared = {n for pair, each in zip(pairs, checks, strict=True) if each == Plausibility() for n in pair.indices}
    return Plausibility(
        tuple(dict.fromkeys(finding for each in checks for finding in each.findings)),
        voltages_unusable=tuple(sorted({n for each in checks for n in each.voltages_unusable} - cleared)),
        open_vts_on_bus=any(each.open_vts_on_bus for each in checks),
        error_kind=next((each.error_kind for each in checks if each.error_kind), None),
    )


def miswired_through_fault(line: Line, during: EndPhasors, prefault: EndPhasors | None) -> Finding | None:
    """Returns a finding if undoing a CT wiring error would turn an apparent internal fault into an external one.

    This is for a line whose pre-fault load did not prove its wiring. Even that load may rule out some errors.
    `during` may hold the fault's phasors or their change from before it.
    """
    if not during.voltages_v.any(axis=1).all():
        return None
    for k, end in enumerate(line.ends):
        for error, undo in _wiring_errors(line, during, k, _CURRENTS):
            corrected, before = undo(during), prefault and undo(prefault)
            left_a, through_a = _beyond_taps_a(line, corrected, before), np.abs(corrected.currents_a).max()
            gap_v = _gaps_v(corrected.voltages_v).max()
            drops_v = np.abs(corrected.measured[:, :3] - corrected.voltages_v).max(axis=1).sum()
            external = left_a < _CURRENT_TOLERANCE * through_a and gap_v < _EXPLAINED * drops_v
            if external and not (prefault and before and _worse(line, before, prefault)):
                message = f"The fault's currents are those of an external fault, if the ends' CTs {error.words}."
                return Finding(code="wiring", station=end.station, message=message)
    return None


def _beyond_taps_a(line: Line, during: EndPhasors, prefault: EndPhasors | None) -> float:
    """Returns a fault's largest differential, less the load of the taps and the current of their earthed windings."""
    total_a = during.currents_a.sum(axis=0)
    if prefault and taps(line):
        voltages_v, before_v = during.voltages_v.mean(axis=0), prefault.voltages_v.mean(axis=0)
        siemens = np.vdot(before_v, prefault.currents_a.sum(axis=0)) / (np.vdot(before_v, before_v) + 1)
        total_a = total_a - siemens * (voltages_v - voltages_v.mean()) - bool(earthed_siemens(line)) * total_a.mean()
    return float(np.abs(total_a).max())


def _worse(line: Line, corrected: EndPhasors, prefault: EndPhasors) -> bool:
    """Whether a supposed correction clearly spoils the agreement of the pre-fault currents."""
    added_a = unexplained_a(line, corrected).max() - unexplained_a(line, prefault).max()
    return bool(
        added_a > _EXPLAINED * _CURRENT_TOLERANCE * np.abs(prefault.currents_a).max() + 0.1 * least_fault_a(line)
    )


def _gaps_v(voltages_v: Complexes) -> Floats:
    """Returns, for each phase, the largest difference between the first end's voltage and another end's."""
    return np.asarray(np.abs(voltages_v[1:] - voltages_v[0]).max(axis=0))


def _voltage_misfit(line: Line, prefault: EndPhasors) -> float:
    """Returns the mismatch of the mid-line voltages, scaled so that instrument and settings errors stay below 1."""
    drop_v = float(median(np.abs(prefault.currents_a).ravel())) * abs(series_ohm(line)[0])
    allowed_v = _VOLTAGE_TOLERANCE * line.phase_voltage_v
    in_size = np.ptp(np.abs(prefault.voltages_v), axis=0).max() / (allowed_v + 0.1 * drop_v)
    return float(max(in_size, _gaps_v(prefault.voltages_v).max() / (allowed_v + 0.5 * drop_v)))


def unexplained_a(line: Line, prefault: EndPhasors) -> Floats:
    """Returns each phase's differential current, less what a wrong charging current, a reactor or a tap would give."""
    mismatch_a = prefault.currents_a.sum(axis=0)
    voltages_v = prefault.measured[int(np.argmax(np.abs(prefault.measured[:, :3]).min(axis=1))), :3]
    if np.abs(voltages_v).min() < line.phase_voltage_v / 2:
        return np.asarray(np.maximum(np.abs(mismatch_a) - 1.2 * charging_a(line) - OVERLOAD * rating_a(line), 0))
    # That is at right angles to the voltage, and alike in all phases.
    leading = 1j * voltages_v / np.abs(voltages_v)
    shunt_a = np.clip(median((mismatch_a / leading).real), -1.2 * charging_a(line), charging_a(line))
    mismatch_a = mismatch_a - leading * shunt_a
    if most_a := OVERLOAD * rating_a(line):
        load_a = complex(*np.median([(mismatch_a / leading).real, (mismatch_a / leading).imag], axis=1))
        mismatch_a = mismatch_a - leading * load_a * min(most_a / (abs(load_a) or 1), 1)
    return np.asarray(np.abs(mismatch_a))


def _check_voltages(line: Line, prefault: EndPhasors) -> Plausibility:
    sizes_v = np.abs(prefault.measured[:, :3])
    if not (sizes_v.any(axis=1).all() and any(prefault.live(line))) or _voltage_misfit(line, prefault) < 1:
        return Plausibility()
    if (np.abs(prefault.measured[:, 3:]).max(axis=1) < idle_a(line)).any():
        return Plausibility(open_vts_on_bus=True)
    ends = [line.ends[index] for index in prefault.indices]
    for k, end in enumerate(ends):
        lost = sizes_v[k] < _FUSE_LEVEL * sizes_v[1 - k]
        if lost.any() and not (lost.all() and prefault.live(line)[k]):
            message = (
                f"The voltage of phase {_named(lost)} is missing here, but not at the other end: check the VT's fuse."
            )
            return Plausibility(
                (Finding(code="vt_failure", station=end.station, message=message),),
                voltages_unusable=(prefault.indices[k],),
            )
    undone = (
        (_voltage_misfit(line, undo(prefault)), error)
        for k in (1, 0)
        for error, undo in _wiring_errors(line, prefault, k, _VOLTAGES)
    )
    misfit, error = min(undone)
    error = error if misfit < 1 else _WiringError("disagree in a way that no simple wiring error explains")
    healthy_v = np.abs(prefault.measured[:, :3] @ TO_SEQUENCES[1:].T).max(axis=1)
    odd = [prefault.indices[k] for k in np.flatnonzero(np.abs(healthy_v / line.phase_voltage_v - 1) > 0.15)]
    station = line.ends[odd[0]].station if len(odd) == 1 else None
    finding = Finding(code="wiring", station=station, message=f"{_the_ends(line, prefault)} VTs {error.words}.")
    return Plausibility(
        (finding,), voltages_unusable=tuple(odd) if len(odd) == 1 else prefault.indices, error_kind=error.kind
    )


def _allowed_a(line: Line, prefault: EndPhasors) -> float:
    return float(_CURRENT_TOLERANCE * median(np.abs(prefault.currents_a)).max() + 0.1 * least_fault_a(line))


def _disagree(line: Line, prefault: EndPhasors) -> Flags:
    """Marks the phases whose differential is more than a healthy line's."""
    # A bad VT spoils the charging current that is reckoned from it.
    spoiled_a = _gaps_v(prefault.measured[:, :3]) / line.phase_voltage_v * charging_a(line) / 2
    return unexplained_a(line, prefault) > _allowed_a(line, prefault) + spoiled_a * (
        _voltage_misfit(line, prefault) > 1
    )


def _explanations(line: Line, prefault: EndPhasors) -> Iterator[_Explanation]:
    """Yields, for each end, the error of its CTs that accounts for the differential, if one does."""
    most_a = min(_allowed_a(line, prefault), _EXPLAINED * unexplained_a(line, prefault).max())
    for k in prefault.indices:
        errors = _wiring_errors(line, prefault, k, _CURRENTS)
        error, undo = min(errors, key=lambda tried: unexplained_a(line, tried[1](prefault)).max())
        if unexplained_a(line, corrected := undo(prefault)).max() < most_a:
            sizes_a = [np.abs(each.measured[k, 3:]).sum() for each in (prefault, corrected)]
            through_a = corrected.currents_a[k]
            across_a = abs(np.vdot(through_a, corrected.currents_a.sum(axis=0)).imag) / np.abs(through_a).sum()
            in_phase = across_a < _COLLINEAR * np.abs(through_a).max() + 2 * B1_ERROR * charging_a(line)
            exact = in_phase and min(sizes_a) < (1 - _LEAST_RATIO_STEP) * max(sizes_a)
            yield _Explanation(float(_gaps_v(corrected.voltages_v).max()), k, error, undo, bool(exact))


def _check_currents(line: Line, prefault: EndPhasors, changes: Sequence[EndPhasors]) -> Plausibility | None:
    if not (off := _disagree(line, prefault)).any():
        return None
    explained = sorted(_explanations(line, prefault))
    if line.series_capacitor or _voltage_misfit(line, prefault) >= 1 or not (mva := load_mva(line, prefault)):
        return _miswired(line, prefault, off, explained)
    change = steady_change(changes)
    if change and line.branches:
        explained = [
            each
            for each in explained
            if each.error.kind == "ratios" or not feeds_as_wired(change, each.undo(change), each.end_index)
        ]
    tap, miswired = UnlistedTap(mva), _miswired(line, prefault, off, explained)
    if any(each.error.kind != "ratios" for each in explained):
        return miswired
    tapped = Plausibility((tap.finding,), unlisted=tap)
    shown = {each: change and borne_out(line, prefault, change, each.undo(change)) for each in explained}
    if not (miswired and (left := [each for each in explained if shown[each] != "tap"])):
        return tapped
    if not any(each.exact for each in left):
        return replace(tapped, ratio_doubt=miswired.current_mismatch)
    if "ratio" in shown.values():
        return miswired
    message = f"{miswired.findings[0].message} If they are right, about {tap.flow}, at a tap that is not listed."
    either = replace(miswired, findings=(miswired.findings[0].model_copy(update={"message": message}),))
    return replace(either, unlisted=tap) if changes else either


def _miswired(line: Line, prefault: EndPhasors, off: Flags, explained: list[_Explanation]) -> Plausibility | None:
    """Returns the wiring error, or None if the differential in the phases `off` may be a fault's."""
    left_over_a, station = unexplained_a(line, prefault), None
    if explained:
        # Undone at the wrong end, the currents agree but the voltage drop along the line does not.
        (best_v, k, error, *_), worst_v = explained[0], explained[-1].gap_v
        pinned = all(prefault.live(line)) and worst_v > 3 * best_v + 0.01 * line.phase_voltage_v
        pinned |= len(explained) == 1 and len(line.ends) > 2
        station = line.ends[k].station if pinned else None
    elif off.all() and prefault.loaded(line):
        error = _WiringError("disagree in all three phases: a wiring error, or a large tapped load")
    elif _feeds_the_line(prefault, int(np.argmax(left_over_a))):
        error = _WiringError(
            f"disagree in phase {_named(off)}, as no fault could make them: check the CT's ratio and circuit"
        )
    else:
        return None
    finding = Finding(code="wiring", station=station, message=f"{_the_ends(line, prefault)} CTs {error.words}.")
    # A reversed or crossed CT spoils all of its end's fault current, however light that end's load is.
    share = 1.0 if error.kind in ("polarity", "phases") else left_over_a.max() / np.abs(prefault.currents_a).max()
    return Plausibility((finding,), float(share), error_kind=error.kind)


def _the_ends(line: Line, prefault: EndPhasors) -> str:
    """Returns the words that begin a sentence about these ends' CTs or VTs."""
    if len(line.ends) == 2 or len(prefault.indices) > 2:
        return "The two ends'" if len(line.ends) == 2 else "The ends'"
    return " and ".join(f"{line.ends[index].station}'s" for index in prefault.indices)


def _feeds_the_line(prefault: EndPhasors, phase: int) -> bool:
    """Whether this phase's differential seems to generate power, as a bad CT's can and a fault's cannot."""
    power_va = prefault.measured[:, phase].sum() * prefault.currents_a[:, phase].sum().conjugate()
    return bool(power_va.real < -0.3 * abs(power_va))


def _wiring_errors(
    line: Line, prefault: EndPhasors, end_index: int, rows: slice
) -> Iterator[tuple[_WiringError, _Undo]]:
    """Gives each wiring error that one end's CTs or VTs might have, and the function that undoes it."""
    own, others = prefault.measured[end_index, rows], np.delete(prefault.measured[:, rows], end_index, axis=0)
    ratio = float((np.abs(own).sum() + 1e-9) / (np.abs(others.sum(axis=0)).sum() + 1e-9))
    words = f"differ in ratio: the first end reads {factor(1 / ratio if end_index else ratio)} the second"
    if len(others) > 1:
        words = f"differ in ratio: {line.ends[end_index].station} reads {factor(ratio)} the others together"
    undoings = [(_WiringError(words, "ratios"), np.eye(3) / ratio)]
    for signs in map(np.array, product((1.0, -1.0), repeat=3)):
        if (signs < 0).any():
            where = "all phases" if (signs < 0).all() else f"phase {_named(signs < 0)}"
            undoings.append((_WiringError(f"have opposite polarity in {where}", "polarity"), np.diag(signs)))
    for order in map(np.array, permutations(range(3))):
        if (moved := order != np.arange(3)).any():
            how = "all three phases rolled" if moved.all() else f"phases {_named(moved)} swapped"
            undoings.append((_WiringError(f"have {how}", "phases"), np.eye(3)[order]))

    def undone(undoing: Floats, phasors: EndPhasors) -> EndPhasors:
        measured = phasors.measured.copy()
        measured[end_index, rows] = undoing @ measured[end_index, rows]
        return EndPhasors.of(line, measured, phasors.indices)

    return ((error, partial(undone, undoing)) for error, undoing in undoings)


def _named(phases: Flags) -> str:
    return " and ".join(name for name, chosen in zip("ABC", phases, strict=True) if chosen)
