"""From a line's records to its events. The Python API, `faultspan analyze`, the agents and the centre all call this.

Each end's records are joined into one window of primary values, with any contacts that a sequence-of-events list
supplies. Where an end has several recorders, the best one's is analysed and the others check the answer.
Windows that hold several faults are cut into one piece for each event, and `analyze` then works on each
piece. Megahertz records never become windows: each event takes the nearest of each end as a `Wave`. The callers only
read the files, and decide what to do with the events.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from edge_agent.analysis.alignment.calibration import Observation, merged
from edge_agent.analysis.analyze import analyze, analyze_signals, analyze_waves, observe
from edge_agent.analysis.checks.files import file_findings, left_out, with_findings
from edge_agent.analysis.checks.guessed_impedance import with_guessed_impedance
from edge_agent.analysis.checks.other_recorders import Trial, counterpart, cross_checked, flaws, with_all_contacts
from edge_agent.analysis.elements.end_signals import EndSignals
from edge_agent.analysis.line_model.parameters import as_cached
from edge_agent.analysis.megahertz.waves import Wave
from edge_agent.analysis.protection.soe_contacts import ambiguous
from edge_agent.analysis.records.recorders import EndInput, Source, UnusableEndError, end_inputs, paths_of, prefix
from edge_agent.analysis.records.reported import reported
from edge_agent.analysis.records.time_zones import in_its_hour, zone_findings
from edge_agent.analysis.signals.channel_map import is_megahertz
from edge_agent.analysis.signals.slow_records import is_trend
from edge_agent.analysis.signals.window import Window
from edge_agent.analysis.successive_faults import split_into_events
from edge_agent.event import UNRELATED, Event, Finding, event_id
from edge_agent.settings.end import Recorder
from edge_agent.settings.line import Line
from edge_agent.settings.soe import Change
from hw_drivers.errors import InputError
from hw_drivers.utc import NS_PER_S, from_iso

__all__ = ["Analysis", "Source", "UnusableEndError", "event_from_records", "events_from_records"]

_ZONE_NS = 1800 * NS_PER_S
"""Time zones differ by multiples of this."""


@dataclass(frozen=True, slots=True, eq=False)
class WaveInput:
    """What the analysis takes from an event's megahertz records."""

    waves: tuple[Wave | None, ...]
    sources: tuple[Source, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    event: Event
    windows: tuple[Window | None, ...]
    """Each end's window, in the line file's order."""
    warnings: tuple[str, ...]
    """Warnings about the input, for the person who gave it."""
    waves: tuple[Wave | None, ...] = ()
    """Each end's megahertz record, if any end has one."""


def events_from_records(
    line: Line,
    ends: Sequence[Sequence[Source]],
    *,
    soe: Sequence[Change] = (),
    early: bool = False,
    reporting_end: int | None = None,
    calibration: str | None = None,
) -> list[Analysis]:
    """Analyses the records in `ends`, which lists the ends in the line file's order. An end may have no records.

    There is always one event, and one more for each new fault after the line was back in service. An `early` event
    stops at the verdict and the location. If the ends' records turn out to be of different disturbances, the event is
    that of `reporting_end`, or without one that of an end which saw a disturbance. A `calibration` is used together
    with any that the records carry.
    """
    if any(ends[len(line.ends) :]):
        raise InputError(
            f"{line.name}: the line file lists no {('second', 'third', 'fourth', 'fifth')[len(line.ends) - 1]} end"
        )
    if sum(map(bool, ends)) > 1 and (shared := ambiguous(line.ends, soe)):
        raise InputError(f"both ends have a {shared[0]!r}, so the sequence of events needs its station")
    ends = in_their_hour(ends)
    ordinary, fast = by_kind(line, ends)
    inputs = end_inputs(line, ordinary, soe)
    if {0, 1} <= inputs.keys() and set(map(_identity, inputs[0].sources)) == set(map(_identity, inputs[1].sources)):
        # A differential relay's record holds the remote currents, but only its own contacts.
        inputs[1] = replace(inputs[1], window=replace(inputs[1].window, digitals=()))
    if any(fast) and not inputs:
        waves = wave_input(line, fast, needed=True)
        event = _labelled(_with_zones(line, analyze_waves(line, waves.waves, calibration), fast), waves.sources)
        return [_with_warnings(line, ends, Analysis(event, (None, None), waves.warnings, waves.waves))]

    def answers(inputs: dict[int, EndInput]) -> list[Analysis]:
        return _events(line, inputs, fast, early, reporting_end, calibration)

    several = not early and any(end.others for end in inputs.values())
    analyses = _checked_events(line, inputs, answers) if several else answers(inputs)
    return [_with_warnings(line, ends, analysis) for analysis in analyses]


def _as_recorded(line: Line, inputs: dict[int, EndInput]) -> Line:
    """Returns the line with each end as its chosen recorder sees it. Its megahertz recorder stays the same."""
    ends = tuple(
        inputs[n].settings.model_copy(update={"waves": end.waves, "wave_delay_us": end.wave_delay_us})
        if n in inputs
        else end
        for n, end in enumerate(line.ends)
    )
    return line if ends == line.ends else line.model_copy(update={"ends": ends})


def _by_further_recorder(inputs: dict[int, EndInput]) -> bool:
    """Whether any input is from one of an end's `recorders`. Only the ends' own channels are calibrated."""
    return any(isinstance(end.settings, Recorder) for end in inputs.values())


def _checked_events(
    line: Line, inputs: dict[int, EndInput], answers: Callable[[dict[int, EndInput]], list[Analysis]]
) -> list[Analysis]:
    """Analyses records of which an end has several recorders', as `checks.other_recorders` describes."""
    analyses = answers(inputs)
    for index, best in dict(inputs).items():
        for other in best.others if flaws(analyses[0].event) else ():  # The best may be miswired, or another line's.
            rest = tuple(each for each in (replace(best, others=()), *best.others) if each is not other)
            swapped = inputs | {index: replace(other, others=rest, unused=best.unused, warnings=best.warnings)}
            if len(flaws((trial := answers(swapped))[0].event)) < len(flaws(analyses[0].event)):
                inputs, analyses = swapped, trial
    tried = [(index, other, answers(inputs | {index: other})) for index, end in inputs.items() for other in end.others]
    further: list[Analysis] = []

    def trials(number: int, index: int) -> list[Trial]:
        """Returns one event by each recorder of an end, the best one's first."""
        event, best = analyses[number].event, inputs[index]
        found = [Trial(best, event)]
        for other, theirs in (each[1:] for each in tried if each[0] == index):
            same = counterpart(line, event, [each.event for each in theirs], other.late_ns - best.late_ns)
            if same or not number:
                found.append(Trial(other, same or theirs[0].event))
        return found

    whole = inputs | {n: with_all_contacts(*_split(trials(0, n))) for n, end in inputs.items() if end.others}
    timed = answers(whole) if any(whole[n] is not inputs[n] for n in inputs) else analyses
    checked = []
    for number, analysis in enumerate(timed if len(timed) == len(analyses) else analyses):
        event = analysis.event.model_copy(update={"assumed": analyses[number].event.assumed})
        for index in (index for index, end in inputs.items() if end.others):
            event = cross_checked(line, event, *_split(trials(number, index)))
        checked.append(replace(analysis, event=event))
    for index, other, theirs in tried:  # A longer record may hold a later fault.
        for analysis in theirs[1:]:
            known = [each.event for each in checked + further]
            is_new = not counterpart(line, analysis.event, known, inputs[index].late_ns - other.late_ns)
            further += [analysis] if is_new and analysis.event.verdict == "internal" else []
    return checked + further


def _split(trials: list[Trial]) -> tuple[Trial, list[Trial]]:
    return trials[0], trials[1:]


def _events(
    line: Line,
    inputs: dict[int, EndInput],
    fast: Sequence[Sequence[Source]],
    early: bool,
    reporting_end: int | None,
    calibration: str | None,
) -> list[Analysis]:
    """Cuts one recorder's window at each end into events, and analyses each."""
    line = as_cached(_as_recorded(line, inputs))
    if _by_further_recorder(inputs):
        inputs = {n: replace(end, window=replace(end.window, calibration=None)) for n, end in inputs.items()}
        calibration = None
    whole = _windows(line, inputs)
    signals = EndSignals.of_all(line, whole)
    pieces = [whole] if early else split_into_events(line, whole, signals)
    triggers_ns = [next((w.trigger_ns or w.start_ns for w in windows if w), 0) for windows in pieces]
    analyses: list[Analysis] = []
    for windows, trigger_ns in zip(pieces, triggers_ns, strict=True):
        own, ends = inputs, signals
        if pieces[1:]:
            own = {index: _part(inputs[index], window) for index, window in enumerate(windows) if window}
            ends = EndSignals.of_all(line, windows)
        near = [[s for s in end if trigger_ns == min(triggers_ns, key=partial(_apart_ns, s))] for end in fast]
        waves = wave_input(line, near, trigger_ns)
        analysis = _analysis(line, own, ends, waves, early, reporting_end, calibration)
        if analyses:  # The id that an agent notes in a record is that of its first event.
            station = next(window.station for window in analysis.windows if window)
            name = event_id(station, from_iso(analysis.event.inception))
            analysis = replace(analysis, event=analysis.event.model_copy(update={"id": name}))
        analyses.append(analysis)
    return analyses


def event_from_records(line: Line, ends: Sequence[Sequence[Source]], **options: Any) -> Analysis:
    """Returns the first of `events_from_records`, whose options it takes."""
    return events_from_records(line, ends, **options)[0]


def _analysis(
    line: Line,
    inputs: dict[int, EndInput],
    ends: Sequence[EndSignals],
    waves: WaveInput,
    early: bool,
    reporting_end: int | None,
    calibration: str | None,
) -> Analysis:
    """Analyses one event. `ends` are the signals of the inputs' windows."""
    if 0 in inputs:
        window = replace(ends[0].window, calibration=merged(calibration, ends[0].window.calibration))
        ends = [replace(ends[0], window=window), *ends[1:]]
    event = analyze_signals(line, ends, early=early, waves=waves.waves)
    unrelated = tuple(finding for finding in event.findings if finding.code == UNRELATED)
    if unrelated and reporting_end is not None:
        inputs = {reporting_end: inputs[reporting_end]}
        event = analyze(line, *_windows(line, inputs), early=early)
        event = event.model_copy(update={"findings": event.findings + unrelated})
    sources = [source for end in inputs.values() for own in (end, *end.others) for source in own.sources]
    sources += (source for end in inputs.values() for source in end.unused)
    warnings = tuple(warning for end in inputs.values() for warning in end.warnings)
    event = with_findings(event, [finding for end in inputs.values() for finding in _copies(line, end)])
    event = _with_zones(line, event, [inputs[n].sources if n in inputs else () for n in range(len(line.ends))])
    event = _with_relays(line, _labelled(event, [*sources, *waves.sources]), inputs)
    return Analysis(event, _windows(line, inputs), warnings + waves.warnings, waves.waves)


def _copies(line: Line, end: EndInput) -> Iterator[Finding]:
    for source in (source for source in end.unused if not is_trend(source.record.header, line)):
        message = f"{source.path or 'One record'} is a copy of another, and was not analysed again."
        yield Finding(code="repeated_record", station=end.window.station, message=message, level="note")


def _with_relays(line: Line, event: Event, inputs: dict[int, EndInput]) -> Event:
    """Adds what the relays said themselves, and what was assumed of the channels that the line file does not explain.

    A record's summary is of the event that holds its trigger. A record of both ends is the first end's relay's.
    """
    said, assumed, seen = [], [], set()
    for index, end in inputs.items():
        settings, window = line.ends[index], end.window
        for source in end.sources:
            triggered = window.start_ns - line.cycle_ns <= source.record.trigger_ns <= window.end_ns
            if triggered and _identity(source) not in seen:
                said.append(reported(line, window.station, source.record))
        seen |= set(map(_identity, end.sources))
        contacts = [contact for own in event.ends if own.station == window.station for contact in own.contacts]
        if contacts and not settings.has_contacts:
            listed = "; ".join(
                f"{', '.join(names)} as {words}"
                for role, words in (("trip", "trip"), ("closed", "breaker position"), ("reclose", "reclose command"))
                if (names := dict.fromkeys(contact.name for contact in contacts if contact.role == role))
            )
            assumed.append(f"At {window.station}, these are taken by their names and the waveforms: {listed}.")
        if window.between_phases:
            assumed.append(
                f"The VTs at {window.station} are between phases, so its phase voltages lack the zero sequence. "
                "A ground fault then has no resistance, and one on a single phase needs both ends' voltages."
            )
    return event.model_copy(update={"reported": tuple(filter(None, said)), "assumed": tuple(assumed)})


def _identity(source: Source) -> str | int:
    return source.path or id(source.record)


def _with_warnings(line: Line, ends: Sequence[Sequence[Source]], analysis: Analysis) -> Analysis:
    """Makes the warnings about the input and the line file travel with the event."""
    findings = [*file_findings(line, ends), *(left_out(None, why) for why in analysis.warnings)]
    return replace(analysis, event=with_guessed_impedance(line, with_findings(analysis.event, findings)))


def _part(end: EndInput, window: Window) -> EndInput:
    """Narrows an end's input to a piece of its window, and to the records that reach into that piece."""
    sources = (s for s in end.sources if s.record.start_ns < window.end_ns and window.start_ns < s.record.end_ns)
    return replace(end, window=window, sources=tuple(sources))


def observation_from_records(line: Line, ends: Sequence[Sequence[Source]]) -> Observation | None:
    """Returns what these records can add to the line's calibration. That needs usable records of both ends."""
    ordinary, fast = by_kind(line, ends)
    if len(line.ends) != 2 or sum(map(bool, ordinary)) != 2:
        return None
    try:
        inputs = end_inputs(line, ordinary)
        if _by_further_recorder(inputs):
            return None
        first, second = (end.window for end in inputs.values())
        return observe(line, first, second, wave_input(line, fast, first.trigger_ns).waves)
    except InputError:  # The analysis of the same records reports it.
        return None


def in_their_hour(ends: Sequence[Sequence[Source]]) -> list[list[Source]]:
    """Lets an event's records settle each other's time in the hour that daylight saving repeats."""
    records = [source.record for end in ends for source in end]
    return [[source._replace(record=in_its_hour(source.record, records)) for source in end] for end in ends]


def _with_zones(line: Line, event: Event, ends: Sequence[Sequence[Source]]) -> Event:
    """Adds any doubt about the event's time zone. The record of an end that the event did not use proves nothing."""
    firsts = [(end.station, own[0].record) for end, own in zip(line.ends, ends, strict=False) if own]
    if event.ends or event.basis == "one_ended":
        used = {end.station for end in event.ends}
        firsts = [each for each in firsts if each[0] in used or event.id.endswith(f"Z-{each[0]}")] or firsts[:1]
    return with_findings(event, list(zone_findings(firsts)))


def by_kind(line: Line, ends: Sequence[Sequence[Source]]) -> tuple[list[list[Source]], list[list[Source]]]:
    """Returns each end's ordinary records, and each end's others.

    At an end that names only `waves`, ordinary records that come with megahertz ones go with those, to be left out.
    """
    ordinary, fast = [], []
    for end, sources in zip(line.ends, ends, strict=False):
        kinds = [is_megahertz(end, source.record.header) for source in sources]
        kinds = kinds if end.has_currents else [any(kinds)] * len(kinds)
        ordinary.append([source for source, kind in zip(sources, kinds, strict=True) if not kind])
        fast.append([source for source, kind in zip(sources, kinds, strict=True) if kind])
    return ordinary, fast


def wave_input(
    line: Line, fast: Sequence[Sequence[Source]], near_ns: int | None = None, *, needed: bool = False
) -> WaveInput:
    """Takes the megahertz record of each end that is nearest to a time, or else to the earliest of them.

    One that cannot be used gives a warning, unless it is `needed` because there are no ordinary records.
    """
    if not any(fast):
        return WaveInput((), (), ())
    near_ns = near_ns or min(source.record.trigger_ns for source in next(filter(None, fast)))
    waves: list[Wave | None] = [None, None]
    used, warnings = [], []
    for index, (end, sources) in enumerate(zip(line.ends, fast, strict=False)):
        usable = [source for source in sources if index < 2 and is_megahertz(end, source.record.header)]
        chosen = min(usable, key=lambda source: _apart_ns(source, near_ns), default=None)
        for source in (source for source in sources if source is not chosen):
            why = "another megahertz record is nearer" if source in usable else "the end names no `currents`"
            why = why if index < 2 else "only the main route's megahertz records are used"
            warnings.append(f"{prefix([source])}left out of the event at {end.station}, because {why}")
        try:
            if chosen:
                waves[index] = Wave.of(end, chosen.record)
                used.append(chosen)
        except InputError as error:
            if needed:
                raise UnusableEndError(f"{prefix(sources)}{error}", index) from None
            warnings.append(f"{prefix(sources)}left out: {error}")
    if needed and not used:
        raise InputError("; ".join(warnings))
    return WaveInput(tuple(waves), tuple(used), tuple(warnings))


def _apart_ns(source: Source, time_ns: int) -> int:
    """Returns how far a record's trigger is from a time, in whichever time zone brings it nearest."""
    return abs((source.record.trigger_ns - time_ns + _ZONE_NS // 2) % _ZONE_NS - _ZONE_NS // 2)


def _windows(line: Line, inputs: dict[int, EndInput]) -> tuple[Window | None, ...]:
    return tuple(inputs[index].window if index in inputs else None for index in range(max(len(line.ends), 2)))


def _labelled(event: Event, sources: Sequence[Source]) -> Event:
    """Adds the file names, and the event id and test mark that an agent notes in its own records."""
    notes = [source.record.notes for source in sources]
    labels = {
        "records": paths_of(sources),
        "id": next((own["event_id"] for own in notes if "event_id" in own), event.id),
        "test": any(own.get("test") == "true" for own in notes),
    }
    return event.model_copy(update=labels)
