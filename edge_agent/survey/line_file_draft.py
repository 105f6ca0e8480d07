"""Drafts a commented line file from the records of one end or more, for `faultspan init` and `without_line`.

The channels and the side of the VTs come from `bays`, and the rated voltage, length and impedances from `line_data`.
Every estimate is marked GUESS with its reason, and whatever the user must decide or fill in is marked ASK.
"""

import contextlib
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from edge_agent.analysis.alignment.unlisted_tap import UNLISTED_TAP
from edge_agent.analysis.checks.guessed_impedance import typical_ohm_per_km
from edge_agent.analysis.checks.line_file import line_findings
from edge_agent.analysis.checks.records import MISTAKE_CODES
from edge_agent.analysis.from_records import Source, event_from_records
from edge_agent.analysis.signals.names import named_contact
from edge_agent.line_files import line_from_text
from edge_agent.settings.line import Line
from edge_agent.settings.parsing.model import UNKNOWN
from edge_agent.settings.unit_forms import KM_PER_MI
from edge_agent.survey.bays import Bay, Choice, bus_side_reason, choose, z1_from_load
from edge_agent.survey.line_data import (
    MOST_SECONDARY_V,
    Known,
    primary_ohms,
    rated_kv,
    ratios_for,
    with_settings,
)
from edge_agent.survey.phase_sets import PhaseSet
from edge_agent.survey.waveforms import Waveforms
from edge_agent.text import printable
from hw_drivers.comtrade import read_record
from hw_drivers.comtrade.reader import missing_samples_warning
from hw_drivers.errors import InputError
from hw_drivers.record import AnalogChannel, DigitalChannel, Record
from hw_drivers.relays.data import RelayData

_log = logging.getLogger(__name__)
_LEAST_TAP = 0.1
"""A smaller share of the load may be lost in the line, or in the CTs' errors."""
BLANK = json.dumps(UNKNOWN)
"""Marks a value that the user must fill in. No line file accepts it, so it cannot be overlooked."""
_CONTACT_KEYS = {"trip": "trip", "closed": "breaker_closed"}


@dataclass(frozen=True, slots=True)
class Draft:
    text: str
    questions: list[str]
    """What the user must decide or fill in."""
    assumed: list[str]
    """The guesses and doubts in whole sentences, for a reader who does not see the file."""
    missing: list[str]
    """The options without which no analysis is possible, each with the reason."""
    known: Known
    """The options, with what the relays' settings added."""
    voltage_kv: float
    frequency_hz: int


def draft_from_files(paths: Sequence[Path], encoding: str | None, known: Known) -> Draft:
    """Read the records and draft a line file. A draft with no blanks is checked against physics and the records."""
    records = {path: read_record(path, encoding=encoding) for path in dict.fromkeys(paths)}
    for path, record in records.items():
        for warning in reading_warnings(record):
            _log.warning("%s: %s", path, printable(warning))
    drafted = draft_of(choice := survey([records[path] for path in paths], known), known)
    if f"= {BLANK}" in drafted.text:
        doubts = _tap_by_load(choice.bays)
    else:
        line = line_from_text(drafted.text, Path("the options given"))
        doubts = _doubts(line, [records[path] for path in paths] * (len(line.ends) // len(paths)))
    first_line, _, rest = drafted.text.partition("\n")
    text = "\n".join([first_line, *(f"# ASK: {each}" for each in doubts), rest])
    return replace(drafted, text=text, questions=drafted.questions + doubts)


def reading_warnings(record: Record) -> list[str]:
    """Leave out the list of channels with missing samples. The analysis names those that the line uses."""
    return [warning for warning in record.warnings if warning != missing_samples_warning(record.analog)]


def _doubts(line: Line, records: Sequence[Record]) -> list[str]:
    """Returns what the analysis of these records would say against the draft."""
    findings = line_findings(line)
    with contextlib.suppress(InputError):  # A record may be good enough for a draft, and too slow for an analysis.
        event = event_from_records(line, [[Source(record)] for record in records], early=True).event
        findings += tuple(finding for finding in event.findings if finding.code in {*MISTAKE_CODES, UNLISTED_TAP})
    return [printable(f"{each.station}: {each.message}" if each.station else each.message) for each in findings]


def _net_load(bays: Sequence[Bay]) -> float:
    """Returns the sum of the ends' active currents into the line, as a share of the largest. It is NaN if not known."""
    loads_a = [bay.load_a.real for bay in bays]
    known = len(bays) > 1 and any(loads_a) and all(bay.voltages and not _lacks_ratios(bay) for bay in bays)
    return sum(loads_a) / max(map(abs, loads_a)) if known else math.nan


def _tap_by_load(bays: Sequence[Bay]) -> list[str]:
    """Says that a tap is likely, for a draft that is not complete enough to be analysed."""
    turned = ([replace(bay, sign=-bay.sign) if bay is one else bay for bay in bays] for one in bays)
    if not all(abs(_net_load(each)) > _LEAST_TAP for each in (bays, *turned)) or _net_load(bays) < 0:
        return []
    load_mw = sum(math.sqrt(3) * _line_kv(bay) * bay.load_a.real for bay in bays) / 1e3
    return [
        f"About {load_mw:.0f} MW leaves the line between its ends. It probably has a tap: add it under [[branches]]. "
        "If it has none, check the CTs' ratios, and that the records are of this line."
    ]


def survey(records: Sequence[Record], known: Known) -> Choice:
    """The same record may be given twice, if it holds both ends."""
    surveys = {id(record): _waveforms(record, known, end) for end, record in enumerate(records)}
    return choose([surveys[id(record)] for record in records])


def draft_of(choice: Choice, known: Known) -> Draft:
    writer = _Writer(choice, known)
    voltage_kv, frequency_hz = writer.write_line()
    for station in writer.stations[2:]:
        writer.write_branch(station)
    for end in range(len(choice.bays)):
        writer.write_end(end)
    text, assumed = "\n".join(writer.lines) + "\n", list(map(printable, writer.assumed))
    return Draft(
        text, writer.questions, assumed, list(dict.fromkeys(writer.missing)), writer.known, voltage_kv, frequency_hz
    )


def _waveforms(record: Record, known: Known, end: int) -> Waveforms:
    try:
        return Waveforms(record, ratios_for(record, known, end))
    except InputError as error:
        raise InputError(f"record {end + 1}: {error}") from None


def _quoted(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


def _key(channels: Sequence[AnalogChannel | DigitalChannel], index: int, sign: int = 1) -> str:
    """Refer to a channel by its name, or by its number if the name is repeated, empty or not plain text."""
    name, names = channels[index].name, [channel.name for channel in channels]
    if name and name.isprintable() and name == name.strip() and names.count(name) == 1 and f"-{name}" not in names:
        return _quoted("-" * (sign < 0) + name)
    return str(sign * (index + 1))


def _phases(record: Record, sets: Sequence[PhaseSet], sign: int = 1, ratio: str | None = None) -> str:
    phases, columns = [], list(zip(*(found.channels for found in sets), strict=True))
    signs = [(sign,) * len(sets)] * len(columns)
    if len(columns) == 2:  # The third voltage of an open delta is the sum or the difference of the other two.
        (first, second), (one, other) = sets[0].channels, sets[0].between
        columns.append((first, second))
        signs.append((1, -1 if one[0] == other[0] or one[1] == other[1] else 1))
    for indices, own_signs in zip(columns, signs, strict=True):
        keys = ", ".join(_key(record.analog, *term) for term in zip(indices, own_signs, strict=True))
        total = f"[{keys}]" if len(indices) > 1 else keys
        phases.append(f"{{ channel = {total}, ratio = {ratio} }}" if ratio else total)
    return f"[{', '.join(phases)}]"


def _line_kv(bay: Bay) -> float:
    return math.sqrt(3) * abs(bay.positive(bay.circuit.before)[0]) / 1e3


def _lacks_ratios(bay: Bay) -> bool:
    return 0 < _line_kv(bay) * 1e3 < MOST_SECONDARY_V


def _listed(record: Record, sets: Sequence[PhaseSet]) -> str:
    return " plus ".join(", ".join(record.analog[index].name for index in found.channels) for found in sets)


def _stations(choice: Choice) -> list[str]:
    """SEL's software may put a relay's firmware or its own name where the station belongs."""
    names = []
    for record in (bay.waves.record for bay in choice.bays):
        relay, name = RelayData.of(record) or RelayData(), record.station.strip()
        misplaced = not name or name.startswith("FID=") or relay.device.endswith(f" {name}")
        names.append(printable(relay.station if misplaced and relay.station else name).strip()[:56])
    if choice.in_one_record:
        return [names[0] or "Local end", "Remote end"]
    distinct = len({name.casefold() for name in names}) == len(names)
    return [name if name and distinct else f"{name or 'End'} {'ABCD'[end]}" for end, name in enumerate(names)]


class _Writer:
    def __init__(self, choice: Choice, known: Known) -> None:
        first = choice.bays[0]
        channels = first.currents[0].channels[0], first.voltages.channels[0] if first.voltages else None
        self.choice, self.known = choice, primary_ohms(known, first.waves.record, *channels)
        self.lines = ["# Drafted by faultspan init. Check each line marked GUESS, and settle each one marked ASK."]
        self.questions: list[str] = []
        self.assumed: list[str] = []
        self.missing: list[str] = []
        self.stations = _stations(choice)

    def _guess(self, line: str, reason: str) -> None:
        self.lines.append(f"{line}  # GUESS: {printable(reason)}")

    def _ask(self, line: str, question: str) -> None:
        self.lines.append(f"{line}  # ASK: {printable(question)}")
        self.questions.append(printable(question))

    def _doubt(self, line: str, question: str) -> None:
        """Ask about something that has been settled for the time being."""
        self._ask(line, question)
        self.assumed.append(f"{question[0].upper()}{question[1:]}{'.' * (question[-1] != '?')}")

    def write_line(self) -> tuple[float, int]:
        """Return the rated voltage and frequency."""
        known, bays = self.known, self.choice.bays
        self.lines.append(f"name = {_quoted(known.name or ' - '.join(self.stations))}")
        frequency_hz = 50 if bays[0].waves.frequency_hz < 55 else 60
        if any(abs(bay.waves.frequency_hz - frequency_hz) > 5 for bay in bays):
            found = " and ".join(f"{bay.waves.frequency_hz:g}" for bay in bays)
            raise InputError(f"the records are of {found} Hz, but a line's ends are both 50 Hz or both 60 Hz")
        if all(bay.waves.record.frequency_hz == frequency_hz for bay in bays):
            self.lines.append(f"frequency_hz = {frequency_hz}")
        else:
            self._guess(f"frequency_hz = {frequency_hz}", "from the waveforms; a record says otherwise")
            self.assumed.append(f"The system is of {frequency_hz} Hz, as the waveforms show. A record says otherwise.")
        voltage_kv = self._write_voltage(frequency_hz)
        records = {bay.waves.record: station for bay, station in reversed([*zip(bays, self.stations, strict=True)])}
        relays = [(station, relay) for own, station in reversed(records.items()) if (relay := RelayData.of(own))]
        known, notes = with_settings(known, relays, voltage_kv, frequency_hz)
        self.known, self.assumed = known, notes + self.assumed
        self.lines += (f"# GUESS: {printable(note)}" for note in notes)
        if known.length is None:
            self._ask(f"length_km = {BLANK}", "how long is the line? Fill in length_km, or give --length-km")
        else:
            self.lines.append(f"length_{known.length_unit or 'km'} = {known.length:.10g}")
        self._write_impedance(typical_ohm_per_km(voltage_kv, frequency_hz))
        return voltage_kv, frequency_hz

    def _write_voltage(self, frequency_hz: int) -> float:
        if self.known.voltage_kv:
            self.lines.append(f"voltage_kv = {self.known.voltage_kv:g}")
            return self.known.voltage_kv
        measured_kv = [_line_kv(bay) for bay in self.choice.bays if _line_kv(bay) > 0 and not _lacks_ratios(bay)]
        if not measured_kv:
            self._ask(f"voltage_kv = {BLANK}", "what is the rated voltage? The records show no primary voltage")
            if not any(map(_lacks_ratios, self.choice.bays)):
                self.missing.append("no three-phase voltages were found before the disturbance: give --voltage-kv")
            return 0.0
        voltage_kv, shown = rated_kv(max(measured_kv), frequency_hz), " and ".join(f"{kv:.1f}" for kv in measured_kv)
        if min(measured_kv) < 0.8 * max(measured_kv):
            self._doubt(
                f"voltage_kv = {voltage_kv:g}", f"the ends measure {shown} kV; is a VT ratio or a record wrong?"
            )
        else:
            self._guess(f"voltage_kv = {voltage_kv:g}", f"{shown} kV measured before the disturbance")
            self.assumed.append(f"The rated voltage is {voltage_kv:g} kV, since {shown} kV was measured.")
        return voltage_kv

    def _write_impedance(self, typical_ohm_km: complex) -> None:
        known, choice = self.known, self.choice
        self.lines += ["", "[impedance]  # Primary ohms. What is left out is estimated."]
        if known.z1_ohm:
            self.lines += [f"r1_ohm = {known.z1_ohm.real:.6g}", f"x1_ohm = {known.z1_ohm.imag:.6g}"]
        else:
            reason = "a typical overhead line; the distance is only as good as this, so give the real Z1"
            self._guess(f"r1_ohm_per_km = {typical_ohm_km.real:.3g}", "a typical overhead line")
            self._guess(f"x1_ohm_per_km = {typical_ohm_km.imag:.3g}", reason)
            if known.length:
                self.assumed.append(
                    f"X1 is {typical_ohm_km.imag:.2f} Ω/km, as on a typical overhead line. The distance is only as "
                    "good as that, and far off on a cable, so give --z1."
                )
        if known.z0_ohm:
            self.lines += [f"r0_ohm = {known.z0_ohm.real:.6g}", f"x0_ohm = {known.z0_ohm.imag:.6g}"]
        elif known.z1_ohm or known.length:
            self.assumed.append("X0 is 3·X1, which matters for a ground fault seen from one end. Otherwise give --z0.")
        if choice.loads_agree and not any(map(_lacks_ratios, choice.bays)) and (z1_ohm := z1_from_load(*choice.bays)):
            length_km = z1_ohm.imag / typical_ohm_km.imag
            length = length_km / (KM_PER_MI if known.length_unit == "mi" else 1)
            self.lines += [
                "# GUESS, to use instead or as a check: the load before the disturbance gives these, like a typical",
                f"# line of {length:.0f} {known.length_unit or 'km'}. Errors of the VTs and clocks, and series "
                "capacitors, can put them far off.",
                f"# r1_ohm = {max(z1_ohm.real, 0):.3g}",
                f"# x1_ohm = {z1_ohm.imag:.3g}",
            ]

    def write_branch(self, station: str) -> None:
        """The records do not say where a further end's leg leaves the main route, so that is asked."""
        first, second = self.stations[:2]
        unit = self.known.length_unit or "km"
        self.lines += ["", f"[[branches]]  # The length and impedance above are those from {first} to {second}."]
        self.lines += [f"name = {_quoted(f'{station} leg')}", f"station = {_quoted(station)}"]
        self._ask(f"at_{unit} = {BLANK}", f"how far from {first} is the tee to {station}?")
        self._ask(f"length_{unit} = {BLANK}", f"how long is the leg from the tee to {station}?")
        self._ask(f"r1_ohm = {BLANK}", f"what is R1 from the tee to {station}, in primary ohms?")
        self._ask(f"x1_ohm = {BLANK}", f"what is X1 from the tee to {station}, in primary ohms?")

    def write_end(self, end: int) -> None:
        bay, station = self.choice.bays[end], self.stations[end]
        record = bay.waves.record
        self.lines += ["", "[[ends]]"]
        if self.choice.in_one_record:
            self.lines += [f"station = {_quoted(station)}", 'files = "*"  # Each record holds both ends.']
        elif station == record.station:
            self.lines.append(f"station = {_quoted(station)}")
        else:
            self._guess(f"station = {_quoted(station)}", f"the record says {record.station!r}; folders need `files`")
        self._write_voltages(bay, end)
        self._write_currents(bay, end)
        voltages = f"the voltages {_listed(record, [bay.voltages])}" if bay.voltages else "no voltages"
        self.assumed.append(f"At {station}, the line has the currents {_listed(record, bay.currents)} and {voltages}.")
        if bay.delay_us:
            self._guess(f"delay_us = {bay.delay_us:.0f}", "the relay delays its own currents this much, to match these")
        shown = {*bay.circuit.voltages, *(s for rival in (bay, *self.choice.rivals[end]) for s in rival.currents)}
        self.lines += (f"# Also recorded: {_phases(record, [s])}" for s in self.choice.sets[end] if s not in shown)
        self._suggest_contacts(record if not (end and self.choice.in_one_record) else replace(record, digital=()))

    def _suggest_contacts(self, record: Record) -> None:
        named = {
            n: own for n, c in enumerate(record.digital) if len(set(c.states)) > 1 and (own := named_contact(c.name))
        }
        for role, key in _CONTACT_KEYS.items():
            contacts = [
                f"{{ channel = {_key(record.digital, n)}{', inverted = true' * own.inverted}"
                + (f', pole = "{own.pole}" }}' if own.pole else " }")
                for n, own in named.items()
                if own.role == role
            ]
            if contacts:
                why = "by name. While an end maps no contact, each analysis takes those that its waveforms bear out"
                self._guess(f"# {key} = [{', '.join(contacts[:6])}]", why)

    def _write_voltages(self, bay: Bay, end: int) -> None:
        if not bay.voltages:
            self.lines.append("# No voltages were found, so this end can give no distance.")
            return
        record, station, given = bay.waves.record, self.stations[end], bay.waves.ratios["V"]
        ratio = BLANK if _lacks_ratios(bay) else f"{given:.10g}" if given else None
        line = f"voltages = {_phases(record, [bay.voltages], ratio=ratio)}"
        if ratio == BLANK:
            self._ask(line, f"{station}'s voltages look secondary; fill in the VT ratio, or give --vt-ratio")
            self.missing.append(f"the voltages at {station} look secondary, and have no ratio: give --vt-ratio")
        else:
            self._guess(line, f"a set by its {bay.voltages.evidence}")
        for rival in bay.circuit.voltages[1:]:
            names = _phases(record, [rival])
            self._doubt(f"# voltages = {names}", f"are {station}'s voltages {names} instead? They fit as well")
        if reason := bus_side_reason(bay):
            self._guess('vt_side = "bus"', reason)
            self.assumed.append(f"The VTs at {station} are on the bus, since {reason}.")

    def _write_currents(self, bay: Bay, end: int) -> None:
        record, station, given = bay.waves.record, self.stations[end], bay.waves.ratios["A"]
        channel = record.analog[bay.currents[0].channels[0]]
        unconverted = channel.primary_factor() == channel.primary_factor(1.0) and _lacks_ratios(bay)
        ratio = f"{given:.10g}" if given else BLANK if unconverted else None
        line = f"currents = {_phases(record, bay.currents, bay.sign, ratio)}"
        if ratio == BLANK:
            self._ask(line, f"{station}'s currents may be secondary; fill in the CT ratio, or give --ct-ratio")
            self.missing.append(f"the currents at {station} may be secondary too: give --ct-ratio, which may be 1")
        elif bay.sign < 0:
            self._doubt(
                line, f"are {station}'s CTs reversed? The load and the fault's direction say so, so they are negated"
            )
        elif self.choice.loads_agree:
            self._guess(line, f"its load, {abs(bay.load_a.real):.0f} A, agrees with the other end's")
        elif len(self.choice.bays) > 2 and abs(_net_load(self.choice.bays)) < _LEAST_TAP:
            self._guess(line, f"its load, {abs(bay.load_a.real):.0f} A, and the other ends' add up to zero")
        elif len(self.choice.bays) > 2:
            self._doubt(line, f"are these {station}'s currents into the line? The ends' loads do not add up to zero")
        elif len(self.choice.bays) == 2:
            self._doubt(line, f"are these {station}'s currents into the line? No load shows that the two ends agree")
        else:
            self._guess(line, f"a set by its {bay.currents[0].evidence}, taken as positive into the line")
        for rival in self.choice.rivals[end]:
            names = _phases(record, rival.currents, rival.sign)
            self._doubt(f"# currents = {names}", f"are {station}'s currents {names} instead? They fit as well")
