"""The event: everything that faultspan reports about one disturbance on one line.

The analysis returns an `Event`, and every report, page and MQTT message is made from one. An agent publishes several
revisions of the same event as more data arrives. The JSON form is a public contract, and rules match these fields by
name, so no field may be renamed.

Distances are measured from the line's first end. Times that end in `_ms` count from the event's inception, unless the
field says that it is a duration.
"""

from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from hw_drivers.errors import InputError
from hw_drivers.utc import to_datetime

Verdict = Literal["internal", "external", "no_fault", "undetermined"]
FaultType = Literal["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC", "ABCG"]
Outcome = Literal["reclosed", "reclosed_onto_fault", "open", "not_tripped", "unknown"]
Level = Literal["misoperation", "warning", "not_judged", "correct", "note"]
Priority = Literal["high", "medium", "low"]
State = Literal["closed", "open", "partly_open", "unknown"]
LineState = Literal["loaded", "unloaded", "energised", "dead"]
Pole = Literal["A", "B", "C"]
Role = Literal["pickup", "trip", "reclose", "carrier_sent", "carrier_received", "closed", "failure_start"]
Duty = Literal["main", "backup", "transfer", "bus"]


class Part(BaseModel):
    """The base of an event's parts. They cannot be changed, and hold no NaN or infinity, which JSON lacks."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class Finding(Part):
    """One observation about the protection, the instruments or the power system."""

    code: str
    station: str | None
    """The end that the finding concerns, or None if it cannot be attributed to one end."""
    message: str
    level: Level = "warning"
    evidence: str = ""
    """The measurements and limits on which the finding is based."""


class Estimate(Part):
    """One location method's result, or its reason for giving none."""

    method: str
    distance_km: float | None = None
    uncertainty_km: float | None = None
    """One standard error, estimated from the method's own residual."""
    weight: float = 0.0
    """This method's share in the event's distance, from 0 to 1."""
    reason: str | None = None
    distance_percent: float | None = None
    uncertainty_percent: float | None = None
    """These two replace the kilometres when the line's length is not known."""


class Reported(Part):
    """What one relay itself said of the fault, in the summary that came with its record."""

    station: str
    device: str
    fault_type: str | None
    distance_km: float | None
    """The distance from this relay, whichever end it is at."""
    distance_percent: float | None = None
    """The same as a share of the relay's line length setting, if it located in the unit of that."""
    targets: tuple[str, ...] = ()


class CalibratedFrom(Part):
    """What the line's calibration held when the fault was located, and what that showed."""

    load_states: int
    external_faults: int
    switching_events: int
    earlier_faults: int
    """Other faults on the line. In a batch they may also be later ones."""
    megahertz_locations: int
    confirmed_locations: int
    """How many of those faults a megahertz record had located, and how many a crew had found."""
    rejected: int
    """How many measurements were left out because they contradicted the rest."""
    delay_us: float
    """How much later the second end's recorder stamps a sample than the first's, beyond the line file's `delay_us`."""
    delay_error_us: float
    wave_speed_km_s: float


class PatrolLeg(Part):
    """The part of the location interval that lies on one leg of a line with branches."""

    branch: str | None
    """None for the main route."""
    low_km: float
    high_km: float
    towers: tuple[str, str] | None = None
    """The two towers of this leg that bound that part."""


class Patrol(Part):
    """Where to send a crew. On a line with branches, the towers and the map are those of the leg that is named."""

    from_second_end_km: float
    sections: tuple[int, ...] = ()
    """The line sections that the location interval touches, counted from 1 at the first end."""
    touches_cable: bool = False
    nearest_tower: str | None = None
    towers: tuple[str, str] | None = None
    """The two towers that bound the location interval."""
    map_url: str | None = None
    """A link to a map of the nearest tower."""
    legs: tuple[PatrolLeg, ...] = ()
    """On a line with branches, every leg that the interval stands for, beginning with the one that is named."""
    first: tuple[PatrolLeg, ...] = ()
    """The part of the interval that a matched lightning stroke points to. Patrol it first, and then all the rest."""


class ContactSummary(Part):
    """The first operation of one recorded contact."""

    role: Role
    name: str
    device: str
    """The relay or breaker that the contact belongs to. It is empty for an end's own `trip` and `breaker_closed`."""
    duty: Duty
    pole: Pole | None
    at_ms: float | None
    """When the contact first operated. For a breaker's auxiliary contact, that is when 52a dropped out."""
    held_ms: float | None
    """For how long it then stayed operated."""
    suspect: str | None = None
    """Why the contact is considered invalid and was not used."""


class PoleOperation(Part):
    """One breaker pole's response to one trip, or an opening for which no trip was recorded."""

    pole: Pole
    shot: int
    """This is 1 at first, and one more after each reclose of this pole."""
    trip_ms: float | None = None
    interrupted_ms: float | None = None
    """When power-frequency current was first interrupted, or None if that was not recorded."""
    flowed_ms: float | None = None
    """The interrupting time: for how long after the trip current was seen to flow, up to that interruption."""
    last_flow_ms: float | None = None
    """The interrupting time including any restrikes."""
    restrike_ms: float | None = None
    reclosed_ms: float | None = None
    dead_ms: float | None = None
    opened: bool = False


class Rms(Part):
    """One phase's power-frequency RMS values, each over one cycle. Phase N is the sum of the three phases."""

    phase: Literal["A", "B", "C", "N"]
    before_a: float | None
    during_a: float | None
    after_a: float | None
    before_v: float | None
    during_v: float | None
    after_v: float | None
    i2t_a2s: float | None
    """The I²t from inception to the last interruption, or to the end of the record."""


class Component(Part):
    """One sequence component's RMS values, over the same cycles as the phases'. Zero sequence is I0, and not 3I0."""

    sequence: Literal["positive", "negative", "zero"]
    before_a: float | None
    during_a: float | None
    before_v: float | None
    during_v: float | None


class Step(Part):
    """One entry in the sequence of events."""

    at_ms: float
    what: str


class DigitalChanges(Part):
    """The first changes of one digital channel that the line file does not map."""

    name: str
    was_on: bool
    """Its state before the first change."""
    changes_ms: tuple[float, ...]


class EndMeasurements(Part):
    """What the relays and the breaker did at one end of the line."""

    station: str
    state: State
    """The breaker's state when the record ended."""
    outcome: Outcome
    recorded_ms: float
    """When this end's waveforms ended."""
    line_state: LineState | None = None
    """What this end then showed of the line: load flowed, the earlier load had not returned, the other end had
    energised it again, or it was dead. None if it showed none of these."""
    has_source: bool = True
    """False if this end only drew load and lost it with its voltage, so that its breaker had nothing to clear."""
    during_ms: float | None = None
    """The start of the cycle on which the RMS values during the fault were measured."""
    nearest_percent: float | None
    farthest_percent: float | None
    """With `nearest_percent`, the location interval from this end, in percent of the way to the nearest other end."""
    apparent_percent: float | None = None
    """On a line with branches, how far the interval can look to this end's distance relay with the others' infeed, in
    percent of the reactance to the nearest other bus. None if that is not known."""
    visible_ms: float | None = 0.0
    """From when this end's relay must have seen the fault. Where infeed may have hidden it, that is when the last
    other source had opened, or None if the records do not show that."""
    trip_recorded: bool
    """Whether valid trip signals are mapped that would have shown a trip of the faulted phases."""
    pickup_ms: float | None
    trip_ms: float | None
    """When any relay first tripped."""
    trip_duty: Duty | None
    trip_witnessed: bool
    """Whether all the ends have samples of the three cycles before that trip."""
    main_trip_ms: float | None
    backup_trip_ms: float | None
    failure_start_ms: float | None
    auxiliary_ms: float | None
    """When a breaker's 52a contact first dropped out."""
    carrier_sent_ms: float | None
    carrier_received_ms: float | None
    reclose_command_ms: float | None
    cleared_ms: float | None
    """The total clearing time: when the last faulted pole of the first opening interrupted its current."""
    reclosed_ms: float | None
    dead_ms: float | None
    fed_ms: float | None
    """Until when this end fed a fault on the line without a break. Measuring it needs every end's record."""
    disturbed_ms: float | None
    """Until when this end's currents differed from their pre-fault values."""
    swing_a: float
    """The largest gradual change of balanced RMS current, as a power swing causes."""
    distortion_pu: float | None
    """The sustained subharmonics and harmonics in the voltage after clearing, per unit of rated voltage."""
    rms: tuple[Rms, ...]
    poles: tuple[PoleOperation, ...]
    contacts: tuple[ContactSummary, ...]
    sequence: tuple[Step, ...]
    digitals: tuple[DigitalChanges, ...] = ()
    trip_elements: tuple[str, ...] = ()
    """The protection elements among `digitals` that operated with the first trip."""
    components: tuple[Component, ...] = ()


class Stroke(Part):
    """One stroke of a lightning network's list, and where it lies beside the line."""

    time: str
    """ISO 8601 in UTC."""
    after_ms: float
    """How long after the inception it is stamped. It is negative for a stroke before it."""
    latitude: float
    longitude: float
    peak_ka: float | None = None
    accuracy_km: float | None = None
    """The median error of its place, if the list states one."""
    branch: str | None = None
    distance_km: float | None = None
    """With `branch`, the nearest point of the route. It is None, like the keys below, if the route is not mapped."""
    off_route_km: float | None = None
    nearest_tower: str | None = None
    off_interval_km: float | None = None
    """How far it is on the map from the nearest point of the location interval."""


class Lightning(Part):
    """What a stroke list says of a fault."""

    result: Literal["matched", "time_only", "elsewhere", "none", "not_covered"]
    """A stroke matches in time and place; or in time, where its nearness cannot be checked; or in time, but far from
    the located stretch. Or none matches in time, or no list covers the fault's time."""
    stroke: Stroke | None = None
    strength: Literal["strong", "fair", "weak"] | None = None
    """A weak match may well be chance. It gives no hint, and does not change the patrol."""
    chance: float | None = None
    """The probability that the storm would have given as good a match to a fault that it did not cause."""
    within_ms: float | None = None
    """How far from the inception a stroke could be stamped and still match."""
    assumed: tuple[str, ...] = ()
    """Sentences that say what the match takes for granted."""


class EarlierFault(Part):
    """An earlier fault on the line that may have been at the same place."""

    id: str
    inception: str
    fault_type: FaultType | None = None
    branch: str | None = None
    distance_km: float
    """With `branch`, where a crew found it, or else where it was located."""
    found_cause: str = ""
    """The cause that a crew entered."""


class Clock(Part):
    """How far one end's time stamps can be believed."""

    station: str
    ahead_ms: float = 0.0
    """How far it is ahead of the clock that gave the event's `inception`."""
    error_ms: float | None = None
    """A bound on its error, or None if nothing vouches for it."""


class Cause(Part):
    """The signs of what caused a fault on the line. None of them bears on the verdict or the location."""

    hint: Literal["lightning", "tree"] | None = None
    """What the signs suggest. It is a hint and no finding, and there is often none."""
    point_on_wave_deg: float | None = None
    """The angle of the voltage across the fault at its inception, from its rising zero. 90 and 270 are the peaks."""
    point_on_wave_error_deg: float | None = None
    """How far off that may be."""
    point_on_wave_phases: str = ""
    """Whose voltage that is: one phase's to ground, such as "A", or that between two, such as "BC"."""
    at_flashover: bool = False
    """True if the angle is that of a later flashover, because the fault began too gently to have one of its own."""
    growth_ms: float | None = None
    """For how long the fault current grew before it reached half its full size. It is 0 for a sudden fault."""
    first_current_a: float | None = None
    """For a fault that grew, its RMS current in the first cycle."""
    clocks: tuple[Clock, ...] = ()
    """The ends' clocks that may be right."""
    dating_ms: float = 0.0
    """How far off the samples may have dated the inception, apart from any error of the clock."""
    lightning: Lightning | None = None
    """None if no stroke list was given."""
    earlier: tuple[EarlierFault, ...] | None = None
    """The newest come first. It is None if no other faults were looked at."""


class Published(Part):
    revision: int
    after_ms: float
    """The time from inception to publication."""


class Event(Part):
    version: Literal[1] = 1
    line: str
    id: str
    replaces: tuple[str, ...] = ()
    revision: int = 1
    final: bool = True
    test: bool = False
    station: str | None = None
    """The reporting station, whose agent published this event."""
    records: tuple[str, ...] = ()
    """The files that were analysed."""
    basis: Literal["two_ended", "one_ended"]
    verdict: Verdict
    fault_type: FaultType | None = None
    beyond: str | None = None
    """For an external verdict, the station beyond which the fault lies, if the through-current shows that."""
    inception: str
    """The time in ISO 8601 and UTC, by the first end's clock if its samples were used. If there was no disturbance,
    this is the record's trigger time."""
    branch: str | None = None
    """The branch that the fault is on, or None for the main route. For an external verdict, it is the tap past whose
    transformer the fault lies."""
    distance_km: float | None = None
    """The fault location, measured along the conductors from the first end."""
    interval_km: tuple[float, float] | None = None
    """The range that is meant to contain the fault at least 9 times in 10."""
    reason: str | None = None
    """Why no fault location is given."""
    distance_percent: float | None = None
    interval_percent: tuple[float, float] | None = None
    """These two replace the kilometres when the line's length is not known."""
    reactance_ohm: float | None = None
    """The primary positive-sequence reactance from the first end to the fault, when nothing is known of the line."""
    patrol: Patrol | None = None
    fault_current_a: float | None = None
    """The RMS current that the ends together feed into the fault, in the most affected phase."""
    fault_ohm: float | None = None
    """The fault resistance in each faulted phase."""
    cause: Cause | None = None
    """None unless the fault is on the line, or may be."""
    outcome: Outcome = "unknown"
    priority: Priority | None = None
    """This is None until the rules have run."""
    clock_error_us: float | None = None
    """One standard error of the time offset that remains between the two ends after alignment."""
    findings: tuple[Finding, ...] = ()
    ends: tuple[EndMeasurements, ...] = ()
    """What the relays and breakers did, at each end whose samples were used."""
    estimates: tuple[Estimate, ...] = ()
    reported: tuple[Reported, ...] = ()
    assumed: tuple[str, ...] = ()
    """What was guessed, or taken from a relay's settings, because no line file said it."""
    calibrated_from: CalibratedFrom | None = None
    """None if the location rests on no calibration."""
    published: tuple[Published, ...] = ()
    """When an agent published this revision and each one before it."""

    @property
    def is_located(self) -> bool:
        """Whether the fault has a place, in kilometres, per cent or ohms."""
        return (self.distance_km, self.distance_percent, self.reactance_ohm) != (None, None, None)

    @property
    def may_be_on_line(self) -> bool:
        """Whether it is a fault that is on the line, or whose zone is undetermined."""
        unsure = self.verdict == "undetermined" and bool(self.fault_type or self.is_located)
        return self.verdict == "internal" or unsure

    @property
    def is_withdrawn(self) -> bool:
        """Whether this revision takes back the centre's answer, because none of its records is left."""
        return has_finding(self.findings, WITHDRAWN)


def has_finding(findings: Iterable[Finding], *codes: str) -> bool:
    """Whether any of the findings has one of these codes."""
    return any(finding.code in codes for finding in findings)


def faulted_phases(fault_type: FaultType) -> list[int]:
    """Returns the phases' indices in the order of the type's name, so that CA gives [2, 0]."""
    return ["ABC".index(letter) for letter in fault_type if letter != "G"]


def event_id(station: str, inception_ns: int) -> str:
    """Returns the id that a station gives an event, from the inception that it measured itself."""
    return f"{to_datetime(inception_ns):%Y%m%dT%H%M%S.%f}Z-{station}"


UNKNOWN_ZONE = "time_zone_unknown"
"""The code of the finding that the event's time is by a clock which may not be on UTC."""
WITHDRAWN = "withdrawn"
"""The code of the finding that all of an event's records have been withdrawn."""
IN_DOUBT = "currents_in_doubt"
"""The code of the finding that the currents may be miswired, or another circuit's."""
UNRELATED = "unrelated_records"
"""The code of the finding that two ends' records are not of the same disturbance."""
BEGAN_BEFORE_RECORD = "began_before_record"
"""The code of the finding that the fault was already there when the records began."""
DISTORTED_CURRENT = "ct_saturation", "clipping"
"""The codes of the findings that a recorded current is not the true one."""


def read_event(text: str | bytes) -> Event:
    """Parses an event's JSON. Raises InputError for another version's event, and ValueError for anything else."""
    try:
        return Event.model_validate_json(text)
    except ValidationError as error:
        for version in (each["input"] for each in error.errors() if each["loc"] == ("version",)):
            known = Event.model_fields["version"].default
            raise InputError(
                f"an event of version {version!r:.20} is from a newer release (this one knows {known}) "
                "and was left as it is. Upgrade faultspan"
            ) from None
        raise
