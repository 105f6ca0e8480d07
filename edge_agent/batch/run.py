"""Reads and analyses groups of record files, and yields the results in order.

The first few groups are analysed in this process, which shows how long one takes. Worker processes are started only if
the rest would take long enough to repay their start-up.
"""

import multiprocessing
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace

from edge_agent.analysis.checks.files import left_out, says_other_frequency, used_with_gaps, with_findings
from edge_agent.analysis.from_records import Analysis, Source, UnusableEndError, events_from_records
from edge_agent.analysis.records.pairing import Entry, Group
from edge_agent.analysis.records.time_zones import on_utc
from edge_agent.analysis.records.which_end import recorder_of
from edge_agent.event import UNRELATED, Event
from edge_agent.settings.line import Line
from edge_agent.settings.soe import Change
from edge_agent.survey.line_file_draft import reading_warnings
from hw_drivers.comtrade import read_record
from hw_drivers.errors import InputError
from hw_drivers.record import Record
from hw_drivers.wording import reason

_WORTH_WORKERS_S = 3.0
"""Starting a worker takes a second or two of imports."""
_MOST_RESULTS = 256
"""The most results that may wait for an earlier one, as they do while the workers start."""
_MOST_WORKERS = 61
"""Windows allows no more."""


@dataclass(frozen=True, slots=True)
class Result:
    events: tuple[Event, ...]
    """One group's events. There are none if it could not be analysed, and several if it holds several faults."""
    warnings: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    analyses: tuple[Analysis, ...] = ()
    """Each event with its samples, if they were asked for."""


@dataclass(frozen=True, slots=True)
class Analyst:
    """Analyses one group. It is a picklable object so that it can be sent to a worker process."""

    line: Line
    encoding: str | None
    whole: bool
    """True to analyse a group whole or not at all. Otherwise a valid end is used without its unusable partner."""
    changes: tuple[Change, ...] = ()
    """The contact changes from a sequence-of-events list."""

    keep_windows: bool = False
    """True to return each event's analysis windows too, for its plots."""
    calibration: str | None = None
    read: Callable[[str], Record] | None = None
    """Reads a record that is no longer at its path, as in a package."""

    def __call__(self, group: Group) -> Result:
        warnings: list[str] = []
        errors: list[str] = []
        ends: list[list[Source]] = []
        lost: list[int] = []  # The end that each error concerns.
        for entries in group.ends:
            ends.append([])
            for entry in entries:
                try:
                    ends[-1].append(self._read(entry, warnings))
                except InputError as error:
                    lost.append(entry.end)
                    errors.append(str(error))
        analyses = None
        while analyses is None and any(ends):
            try:
                analyses = events_from_records(self.line, ends, soe=self.changes, calibration=self.calibration)
            except UnusableEndError as error:
                ends[error.end_index] = []
                lost.append(error.end_index)
                errors.append(str(error))
            except Exception as error:  # One odd record must not cost the rest of a batch.
                cause = (
                    error if isinstance(error, InputError) else f"the analysis failed, which is a bug: {reason(error)}"
                )
                errors.append(f"{', '.join(group.paths)}: {cause}")
                break
        if analyses is None or (errors and self.whole):
            return Result((), _distinct(warnings), _distinct(errors))
        if any(group.zones_ns) and any(finding.code == UNRELATED for finding in analyses[0].event.findings):
            # The clocks' offset was a guess, so each end's records are an event of their own.
            return _together([self(Group.of(entries)) for entries in group.ends if entries])
        findings = [left_out(self.line.ends[end].station, why) for end, why in zip(lost, errors, strict=False)]
        analyses = [replace(each, event=with_findings(each.event, findings)) for each in analyses]
        warnings += (warning for analysis in analyses for warning in analysis.warnings)
        kept = tuple(analyses) if self.keep_windows else ()
        return Result(tuple(analysis.event for analysis in analyses), _distinct(warnings), _distinct(errors), kept)

    def _read(self, entry: Entry, warnings: list[str]) -> Source:
        path = entry.path
        record = self.read(path) if self.read else read_record(path, encoding=self.encoding)
        warnings += (f"{path}: {warning}" for warning in reading_warnings(record))
        if holed := used_with_gaps(recorder_of(self.line.ends[entry.end], path, record.header), record):
            warnings.append(f"{path}: samples are missing in {', '.join(holed)}")
        if says_other_frequency(self.line, record):
            warnings.append(f"{path}: it says {record.frequency_hz:g} Hz, the line file {self.line.frequency_hz} Hz")
        return Source(on_utc(self.line.ends[entry.end], record, path), path)


def _together(results: Sequence[Result]) -> Result:
    return Result(
        tuple(event for each in results for event in each.events),
        tuple(warning for each in results for warning in each.warnings),
        tuple(error for each in results for error in each.errors),
        tuple(analysis for each in results for analysis in each.analyses),
    )


def _distinct(messages: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(messages))


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_WORKERS)


def _with_workers(analyst: Analyst, groups: Sequence[Group], workers: int) -> Iterator[Result]:
    """Yield results in order, with only a few groups under way at a time so that memory stays flat.

    Whenever the next result is not ready, this process analyses a group itself.
    """
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN))
    left, pending = deque(groups), deque[Future[Result]]()
    try:
        while left or pending:
            if not left or len(pending) >= _MOST_RESULTS + 4 * workers:
                yield pending.popleft().result()
            elif sum(not future.done() for future in pending) < 4 * workers:
                pending.append(pool.submit(analyst, left.popleft()))
            elif pending[0].done():
                yield pending.popleft().result()
            else:
                pending.append(Future())
                pending[-1].set_result(analyst(left.popleft()))
    except BrokenProcessPool:
        yield Result((), errors=("a worker process died, perhaps for lack of memory: the rest were not analysed",))
    finally:
        pool.shutdown(cancel_futures=True)


def results(analyst: Analyst, groups: Sequence[Group]) -> Generator[Result, None, None]:
    """Yield one result for each group, in order."""
    spent_s = 0.0
    for done, group in enumerate(groups):
        left = len(groups) - done
        if done > 3 and _cores() > 1 and spent_s / (done - 1) * left > _WORTH_WORKERS_S:
            yield from _with_workers(analyst, groups[done:], min(_cores() - 1, left))
            return
        began_s = time.monotonic()
        result = analyst(group)
        spent_s += time.monotonic() - began_s if done else 0.0  # The first also pays for warming up.
        yield result
