"""Settles a line's length, impedances and ratios from the user's options, the relays' settings or typical values.

An option always wins, and the first record's relay comes before the second's. A relay's length seldom has a unit, but
an overhead line's inductance per kilometre varies little within a voltage class, and a mile is 1.6 times as long.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.analysis.checks.guessed_impedance import BUNDLED_KV
from edge_agent.analysis.records.reported import SHARE_LENGTHS
from edge_agent.settings.branches import MOST_ENDS
from edge_agent.settings.unit_forms import KM_PER_MI
from edge_agent.survey.waveforms import quantity_of
from hw_drivers.errors import InputError
from hw_drivers.record import Record
from hw_drivers.relays.data import RelayData

MOST_SECONDARY_V = 1000.0
_MOST_MH_KM = {0: 1.5, 100: 1.42, BUNDLED_KV: 1.2}
"""From each rated voltage on, the inductance per unit of length that divides kilometres from miles at 60 Hz."""
_LEAST_MH_KM, _LEAST_OVERHEAD_MH_KM, _MOST_OVERHEAD_MH_KM = 0.2, 0.6, 1.75
_USUAL_KV = {
    50: (6, 10, 11, 15, 20, 22, 33, 35, 66, 88, 110, 132, 150, 220, 275, 330, 400, 500, 750, 1000),
    60: (4.16, 12.47, 13.8, 25, 34.5, 46, 69, 88, 115, 138, 161, 230, 275, 345, 400, 440, 500, 765),
}
_SETTINGS_DIFFER = 0.05
_UNITS = {"km": "kilometres", "mi": "miles"}


@dataclass(frozen=True, slots=True)
class Known:
    """What the user has given as options."""

    name: str | None = None
    length: float | None = None
    length_unit: str | None = None
    """Without `length`, this is the unit of the relay's. With it, None means kilometres."""
    z1_ohm: complex | None = None
    z0_ohm: complex | None = None
    ct_ratios: Sequence[float | None] = (None,) * MOST_ENDS
    vt_ratios: Sequence[float | None] = (None,) * MOST_ENDS
    secondary_ohms: bool = False
    """True if the impedances are as the relay at the first end is set."""
    voltage_kv: float | None = None


def ratios_for(record: Record, known: Known, end: int) -> dict[str, float | None]:
    """Returns the ratios that replace a record's own, for "A" and "V".

    Those that serve to convert ohms, and the relay's own, apply only if the record's values are secondary.
    """
    given = {"A": known.ct_ratios[end], "V": known.vt_ratios[end]}
    voltages = (c for c in record.analog if quantity_of(c) == "V")
    crest_v = max((np.nanmax(np.abs(c.values()), initial=0) * c.primary_factor() for c in voltages), default=0)
    if not 0 < crest_v < MOST_SECONDARY_V:
        return {"A": None, "V": None} if known.secondary_ohms else given
    relay = RelayData.of(record) or RelayData()
    return {"A": given["A"] or relay.ct_ratio, "V": given["V"] or relay.vt_ratio}


def primary_ohms(known: Known, record: Record, current: int, voltage: int | None) -> Known:
    """Converts secondary impedances by the ratios given, the relay's, or those of these two channels."""
    if not known.secondary_ohms:
        return known
    relay = RelayData.of(record) or RelayData()
    own = [record.analog[index].ratio if index is not None else (1, 1) for index in (current, voltage)]
    own_ct, own_vt = (high / low if high > low > 0 else None for high, low in own)
    ct_ratio, vt_ratio = known.ct_ratios[0] or relay.ct_ratio or own_ct, known.vt_ratios[0] or relay.vt_ratio or own_vt
    if not (ct_ratio and vt_ratio):
        raise InputError("--secondary needs both ratios, and the first record lacks them: give --ct-ratio, --vt-ratio")
    z1_ohm, z0_ohm = (ohms and ohms * vt_ratio / ct_ratio for ohms in (known.z1_ohm, known.z0_ohm))
    return replace(known, z1_ohm=z1_ohm, z0_ohm=z0_ohm)


def with_settings(
    known: Known, relays: Sequence[tuple[str, RelayData]], voltage_kv: float, frequency_hz: int
) -> tuple[Known, list[str]]:
    """Fills in what the options lack from the relays, each with its station. Also says what was taken, and why."""
    notes = []
    setters = [(station, relay) for station, relay in relays if relay.z1_ohm]
    for station, relay in setters[:1]:
        settings = {"Z1": relay.z1_ohm, "Z0": relay.z0_ohm}
        given = {"Z1": known.z1_ohm, "Z0": known.z0_ohm}
        taken = {name: complex(*ohms) for name, ohms in settings.items() if ohms and not given[name]}
        known = replace(known, z1_ohm=known.z1_ohm or taken["Z1"], z0_ohm=known.z0_ohm or taken.get("Z0"))
        if taken:
            listed = " and ".join(f"{name} = {ohms.real:.4g}+j{ohms.imag:.4g}" for name, ohms in taken.items())
            notes.append(f"The line has {listed} primary ohms, as the relay at {station} is set.")
        if "Z1" in taken:
            notes += _differences(taken["Z1"].imag, setters[1:])
    for station, relay in [(station, relay) for station, relay in relays if relay.length and not known.length][:1]:
        length = relay.length or 0.0
        x1_ohm = relay.z1_ohm[1] if relay.z1_ohm else known.z1_ohm and known.z1_ohm.imag
        per_length = x1_ohm / length if x1_ohm else None
        unit, why = _length_unit(length, known.length_unit, relay.length_unit, per_length, voltage_kv, frequency_hz)
        known = replace(known, length=length, length_unit=unit) if unit else known
        taken_as = f"in {_UNITS[unit]}" if unit else "as no length"
        notes.append(f"The relay at {station} has a line length of {length:g}, which is taken {taken_as}: {why}.")
    return known, notes


def _differences(x1_ohm: float, others: Sequence[tuple[str, RelayData]]) -> Iterator[str]:
    for station, relay in others:
        if relay.z1_ohm and abs(relay.z1_ohm[1] / x1_ohm - 1) > _SETTINGS_DIFFER:
            yield f"The relay at {station} is set to X1 = {relay.z1_ohm[1]:.4g} ohms instead. One of them is wrong."


def _length_unit(
    length: float, asked: str | None, stated: str | None, ohms: float | None, voltage_kv: float, frequency_hz: int
) -> tuple[str | None, str]:
    """Returns the unit of a relay's length, or None if it is no length, and the reason. `ohms` is X1 per unit of it."""
    if asked:
        return asked, "--length-unit says so"
    mh = ohms and 1e3 * ohms / (math.tau * frequency_hz)
    possible = mh is None or _LEAST_MH_KM < mh < _MOST_OVERHEAD_MH_KM * (1 if stated == "km" else KM_PER_MI)
    if length in SHARE_LENGTHS and not (stated and possible):
        share = "per cent" if length == 100 else "per unit"
        return None, f"relays are set so to locate in {share}. If it is the length, give --length-unit"
    if not possible:
        return None, f"no line has {ohms:.2g} ohms of reactance in a kilometre or a mile"
    if stated:
        return stated, "its settings say so"
    if mh is None or mh < _LEAST_OVERHEAD_MH_KM:
        return "km", "the relay names no unit, and its impedance does not tell. For miles, give --length-unit mi"
    # Hardly a 50 Hz network counts in miles, so there they must be the only possibility.
    most_mh = _MOST_MH_KM[max(kv for kv in _MOST_MH_KM if kv <= voltage_kv)]
    unit, other = ("mi", "km") if mh > (most_mh if frequency_hz == 60 else _MOST_OVERHEAD_MH_KM) else ("km", "mi")
    return unit, (
        f"the relay names no unit, but X1 is then {ohms:.2f} Ω/{unit}, which fits an overhead line of "
        f"{voltage_kv:g} kV better than {ohms:.2f} Ω/{other}. Otherwise give --length-unit {other}"
    )


def rated_kv(measured_kv: float, frequency_hz: int) -> float:
    """Return the nearest usual rating, allowing for grids running a little above theirs."""
    return min(_USUAL_KV[frequency_hz], key=lambda kv: abs(math.log(1.025 * kv / measured_kv)))
