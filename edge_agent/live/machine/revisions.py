"""Decides when an event is analysed, and which results become its next revision.

An event usually has four kinds of revision, each better informed than the last. The differential element gives the
verdict within about a cycle, and then a preliminary location. The early analysis locates the fault from the ends'
early windows. The final analysis works on the archived records, and is repeated if another arrives. A result that comes
late is dropped if a better one has already been published.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

from edge_agent.analysis.checks.settings import settings_findings
from edge_agent.analysis.location.patrol import patrol
from edge_agent.analysis.verdict.streaming import Decision
from edge_agent.event import UNRELATED, Event, Finding, Published
from edge_agent.live.machine.actions import Action, Analyse, Calibrate, Failure, SaveRecord
from edge_agent.live.machine.advising import advise
from edge_agent.live.machine.checkpoint import EARLY_SUFFIX
from edge_agent.live.machine.later_faults import event_of_decision, events_of_answers
from edge_agent.live.machine.open_event import OpenEvent
from edge_agent.live.machine.peer import SILENCE_NS, ClockTrack, Peer
from edge_agent.settings.station import Station, Terminal
from hw_drivers.record import Record
from hw_drivers.utc import NS_PER_MS, from_iso, to_iso

_EARLY_TIMEOUT_NS = 300 * NS_PER_MS
"""A live remote end's early window is waited for this long, before an analysis is made without it."""
_Records = tuple[Record | Path, ...]


def _is_external(open_event: OpenEvent) -> bool:
    latest = open_event.latest
    return latest is not None and (latest.basis, latest.verdict) == ("two_ended", "external")


class Reviser:
    def __init__(
        self,
        terminal: Terminal,
        station: Station,
        clock: ClockTrack,
        peers: Mapping[str, Peer],
        act: Callable[[Action], None],
    ):
        self._terminal, self._station, self._clock, self._peers, self._act = terminal, station, clock, peers, act

    def on_decision(
        self, holder: OpenEvent, decision: Decision, now_ns: int, in_service: Callable[[int], bool]
    ) -> None:
        """Publishes a decision of the differential element, if it adds to what has been published.

        `holder` is the event whose record covers it. A new fault is published as a later event of that one.
        """
        if decision.verdict == "undetermined":
            return
        if (open_event := event_of_decision(self._terminal, holder, decision, in_service)) is None:
            return
        latest = open_event.latest
        if open_event.final.stage == "running" or (latest and latest.final):
            return
        complete = latest is not None and latest.basis == "two_ended" and not open_event.early.lacks_an_end
        if latest and latest.verdict == "internal" and (complete or decision.verdict != "internal"):
            if decision.verdict == "internal" and (news := self._news(latest, decision)):
                self._publish(open_event, latest.model_copy(update=news), now_ns, holder=holder)
        elif not complete or decision.verdict == "internal":
            if decision.inception_ns > holder.local_records[0].inception_ns + self._terminal.line.cycle_ns:
                open_event.later_fault_found()  # the early windows hold only what came before this fault
            event = Event(
                line=self._terminal.line.name,
                id=open_event.name,
                basis="two_ended",
                verdict=decision.verdict,
                fault_type=decision.fault_type,
                beyond=decision.beyond,
                inception=to_iso(decision.inception_ns),
                reason="still measuring" if decision.verdict == "internal" else "the fault is not on this line",
                final=False,
                findings=settings_findings(self._terminal.line, None),
            )
            open_event.early_revision_made(lacks_an_end=False)
            self._publish(open_event, event, now_ns, paired=True, holder=holder)

    def advance_early(
        self, open_event: OpenEvent, now_ns: int, longer_window: Callable[[], Record | None] | None
    ) -> None:
        """Starts an early analysis when its windows are here.

        An analysis that lacks an end needs more of the fault, so `longer_window` is given once that has been sampled.
        It is repeated as further windows arrive, unless a revision already rests on every end.
        """
        early = open_event.early
        theirs = {station: (window,) for station, window in early.remote_windows.items()}
        missing = [peer for station, peer in self._peers.items() if station not in theirs]
        if early.local_window and theirs and not missing:
            open_event.early_windows_paired()
            if not (self._station.crowded and _is_external(open_event)):  # It would only repeat that, on many lines.
                self._analyse(open_event, (early.local_window,), theirs, final=False)
            return
        if not longer_window or (early.stage != "sent" and len(theirs) == early.analysed):
            return
        timeout_ns = _EARLY_TIMEOUT_NS * any(peer.sends_windows(now_ns) for peer in missing)
        if early.stage == "sent":
            if now_ns - open_event.local_records[0].changed_ns < timeout_ns:
                return
            open_event.remote_window_overdue()
        open_event.early_windows_analysed()
        if (open_event.latest is None or early.lacks_an_end) and (window := longer_window()):
            self._analyse(open_event, (window,), theirs, final=False)

    def advance_final(self, open_event: OpenEvent, now_ns: int, *, wait_for_peer: bool) -> bool:
        """Starts the final analysis when it is due, and returns whether the event is settled.

        It is settled when its latest revision rests on every record that is here or worth waiting for.
        """
        local_records, remote_records = open_event.local_records, open_event.remote_records.values()
        states = {local.state for local in local_records} | {remote.state for remote in remote_records}
        if open_event.final.stage == "running" or states & {"open", "saving"}:
            return False
        if wait_for_peer and any(self._awaits(open_event, station, now_ns) for station in self._peers):
            return False
        if self._archive_early_windows(open_event):
            return False
        own = tuple(local.path for local in sorted(local_records, key=lambda local: local.start_ns) if local.path)
        in_order = sorted(remote_records, key=lambda remote: remote.announcement.start_ns)
        paths = {each: tuple(r.path for r in in_order if r.path and r.station == each) for each in self._peers}
        theirs = sum(paths.values(), ())
        open_event.whole_records_ready(from_every_end=bool(own and theirs and all(paths.values())))
        inputs = repr((len(local_records), [path.name for path in own + theirs], list(open_event.findings.values())))
        if open_event.final.inputs == inputs or not (local_records or theirs):
            if (latest := open_event.latest) and latest.id != open_event.identity(self._terminal)[0]:
                self._publish(open_event, latest, now_ns)  # another end has passed on a name that outranks its id
            self._close_later_events(open_event, now_ns)
            return True
        open_event.final_inputs_chosen(inputs)
        if own or theirs:
            self._analyse(open_event, own, paths, final=True)
            return False
        self._publish(open_event, self._unanalysed(open_event, "no record could be archived"), now_ns)
        self._close_later_events(open_event, now_ns)
        return True

    def on_answer(self, open_event: OpenEvent, job: Analyse, answers: tuple[Event, ...] | Failure, now_ns: int) -> None:
        """Publishes an analysis's results. Both ends' records of the event then go to calibrate the line."""
        self._revise(open_event, job, answers, now_ns)
        latest = open_event.latest
        usable = latest is not None and latest.basis == "two_ended" and latest.verdict != "undetermined"
        if job.final and usable and not (open_event.used_for_calibration or self._terminal.line.branches):
            if latest and all(finding.code != "damaged_record" for finding in latest.findings):
                open_event.calibration_started()  # What a damaged record shows gives way to a better copy's.
            self._act(Calibrate(self._terminal, self._station.test, job.ends))

    def _revise(self, open_event: OpenEvent, job: Analyse, answers: tuple[Event, ...] | Failure, now_ns: int) -> None:
        latest = open_event.latest
        open_event.analysis_ended(final=job.final)
        if isinstance(answers, Failure):
            if job.final:
                self._publish(open_event, self._unanalysed(open_event, answers.reason), now_ns)
            return
        answer = answers[0]
        unrelated = any(finding.code == UNRELATED for finding in answer.findings)
        paired = sum(map(bool, job.ends)) > 1 and not unrelated
        if job.final:
            lost = any(local.state == "lost" for local in open_event.local_records)
            extra = (self._finding("not_archived", "a record of this event could not be archived"),) * lost
            extra += tuple(open_event.findings.values())
            for own, result in zip(events_of_answers(self._terminal, open_event, answers), answers, strict=True):
                event = result.model_copy(update={"findings": result.findings + extra})
                self._publish(own, event, now_ns, paired=paired, holder=open_event)
        elif answer.verdict == "no_fault" or open_event.early.stage == "outdated":
            return
        elif latest is None or (paired and not latest.final and (all(job.ends) or open_event.early.lacks_an_end)):
            open_event.early_revision_made(lacks_an_end=not all(job.ends))
            self._publish(open_event, answer.model_copy(update={"final": False}), now_ns, paired=paired)

    def nothing_seen(self, open_event: OpenEvent, start_ns: int, now_ns: int) -> None:
        event = Event(
            line=self._terminal.line.name,
            id=open_event.name,
            basis="two_ended" if any(peer.skew_ns is not None for peer in self._peers.values()) else "one_ended",
            verdict="no_fault",
            inception=to_iso(start_ns),
            reason="nothing triggered the recorder",
        )
        self._publish(open_event, event, now_ns)

    def _close_later_events(self, holder: OpenEvent, now_ns: int) -> None:
        """Gives a final revision to each later event that the analysis of the settled records has not answered."""
        for each in (each for each in holder.later if each.latest and not each.latest.final):
            self._publish(each, self._unanalysed(each, "no result was had for this fault"), now_ns, holder=holder)

    def _news(self, latest: Event, decision: Decision) -> dict[str, object]:
        """Returns the fields that a later decision adds to a verdict. Only the event's first fault gives a location."""
        news: dict[str, object] = {}
        if set(decision.fault_type or "") > set(latest.fault_type or ""):
            news["fault_type"] = decision.fault_type
        line, location = self._terminal.line, decision.location
        first = abs(decision.inception_ns - from_iso(latest.inception)) < line.cycle_ns
        if first and not latest.estimates and location and location.distance_km is not None and location.interval_km:
            news |= {name: getattr(location, name) for name in ("distance_km", "interval_km", "reason", "estimates")}
            news["patrol"] = patrol(line, location.distance_km, location.interval_km)
            news["findings"] = tuple(dict.fromkeys(latest.findings + settings_findings(line, location.interval_km)))
        return news

    def _awaits(self, open_event: OpenEvent, station: str, now_ns: int) -> bool:
        """Whether a record of this station may still be on its way. Each is waited for until 3 s pass without news."""
        records = open_event.records_of(station)
        awaited = [remote.heard_ns for remote in records if remote.state == "awaited"]
        if any(remote.announcement.records > len(records) for remote in records):
            awaited += [remote.heard_ns for remote in records]  # a backlog is announced newest first
        if not records and self._peers[station].alive(now_ns):
            known_ns = [local.changed_ns for local in open_event.local_records]
            known_ns = known_ns or [remote.heard_ns for remote in open_event.remote_records.values()]
            awaited = [min(known_ns) - SILENCE_NS // 2]
        return any(now_ns - heard_ns < SILENCE_NS for heard_ns in awaited)

    def _archive_early_windows(self, open_event: OpenEvent) -> bool:
        """Saves the early window of each remote record that has not come, so that the final revision keeps its end."""
        firsts = [
            (open_event.records_of(station)[0], each) for station, each in open_event.early.remote_windows.items()
        ]
        overdue = [(remote, window) for remote, window in firsts if not remote.path]
        for remote, window in overdue:
            open_event.remote_record_overdue(remote)
            self._act(SaveRecord(self._terminal.line.name, remote.station, remote.name + EARLY_SUFFIX, window))
        return bool(overdue)

    def _analyse(self, open_event: OpenEvent, own: _Records, theirs: Mapping[str, _Records], *, final: bool) -> None:
        line, index = self._terminal.line, self._terminal.index
        ends = tuple(own if n == index else theirs.get(end.station, ()) for n, end in enumerate(line.ends))
        open_event.analysis_started(final=final)
        self._act(Analyse(line, open_event.key, ends, index, final, _is_external(open_event)))

    def _unanalysed(self, open_event: OpenEvent, reason: str) -> Event:
        """Makes a final revision out of what was already known, for an event whose records cannot be analysed."""
        first_ns = [local.inception_ns for local in open_event.local_records]
        first_ns += [remote.announcement.inception_ns for remote in open_event.remote_records.values()]
        known = open_event.latest or Event(
            line=self._terminal.line.name,
            id=open_event.name,
            basis="one_ended",
            verdict="undetermined",
            inception=to_iso(first_ns[0]),
            reason=reason,
        )
        finding = self._finding("not_analysed", f"the whole record was not analysed: {reason}")
        return known.model_copy(update={"final": True, "findings": (*known.findings, finding)})

    def _finding(self, code: str, message: str) -> Finding:
        return Finding(code=code, station=self._terminal.station, message=message)

    def _publish(
        self, open_event: OpenEvent, event: Event, now_ns: int, *, paired: bool = False, holder: OpenEvent | None = None
    ) -> None:
        """`holder` is the event that has the records, if that is an earlier one."""
        published, holder = open_event.latest.published if open_event.latest else (), holder or open_event
        if holder.local_records and (clock_ns := self._clock.read(now_ns)) is not None:
            inception_ns = from_iso(event.inception)
            by_remote_clock = not any(local.covers(inception_ns) for local in holder.local_records)
            for peer in self._peers.values():
                by_remote_clock |= peer.offset_ns != 0
            if by_remote_clock:
                since_ns = (
                    inception_ns - from_iso(holder.latest.inception)
                    if holder.latest and holder is not open_event
                    else 0
                )
                inception_ns = holder.local_records[0].inception_ns + since_ns
            after_ms = round((clock_ns - inception_ns) / NS_PER_MS, 2)
            published += (Published(revision=open_event.revision + 1, after_ms=after_ms),)
        facts: dict[str, object] = {
            "published": published,
            "station": self._terminal.station,
            "test": self._station.test,
        }
        revision = open_event.revision_published(event, self._terminal, facts, paired=paired)
        if not event.final:  # the journal publishes a final one, once it is on the disk
            self._act(revision)
        for action in advise(self._terminal.line, self._station.advisory, open_event, now_ns):
            self._act(action)
