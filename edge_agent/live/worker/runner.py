"""Runs jobs in the worker process, whatever state the archive is in.

A job that needs the archive gets it from the `Keeper`, and is tried again if it fails once room has been made. A record
that still cannot be saved is held in memory, unless it is a remote end's: that is refused, so that it is never
acknowledged and its own station goes on offering it. Analyses need no archive, and read held records as well as files.
"""

import itertools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy.exc import DBAPIError

from edge_agent.archive.held import MOST_BYTES, HeldRecords
from edge_agent.archive.keeper import Keeper, Unwritable
from edge_agent.archive.rebuilding import UNCHECKED, is_damage
from edge_agent.archive.retention import apply_retention
from edge_agent.archive.store import Archive, Label
from edge_agent.live.machine.actions import (
    Analyse,
    ApplyRetention,
    ArchiveState,
    Calibrate,
    CheckArchive,
    DiskState,
    Failure,
    Job,
    LoadRecord,
    SaveRecord,
)
from edge_agent.live.worker.jobs import analyse, calibrate_line, load_record, perform
from edge_agent.live.worker.lost_events import restore_events
from edge_agent.settings.station import Storage
from hw_drivers.errors import InputError
from hw_drivers.wording import reason

_T = TypeVar("_T")


class JobRunner:
    def __init__(self, storage: Storage, held_bytes: int = MOST_BYTES) -> None:
        self._storage, self._keeper = storage, Keeper(storage.folder)
        self._held = HeldRecords(storage.folder, held_bytes)
        self._disk_alarm: str | None = None
        """What the next `ApplyRetention` will report."""
        self._restoring: tuple[Archive, Iterator[None]] | None = None

    def open(self) -> None:
        """Opens the archive and repairs it after a crash. Raises InputError if it cannot be used."""
        try:
            self._with_archive(self._keeper.repair)
        except Unwritable as error:
            raise InputError(str(error)) from None

    def close(self) -> None:
        self._keeper.close()

    def perform(self, job: Job[Any]) -> Any:
        try:
            match job:
                case Analyse():
                    return analyse(job, self._held.read)
                case LoadRecord():
                    return load_record(job, self._held.read)
                case Calibrate():
                    return self._with_archive(lambda archive: calibrate_line(job, archive, self._held.read))
                case SaveRecord():
                    return self._save(job)
                case ApplyRetention():
                    return self._apply_retention()
                case CheckArchive():
                    return self._check(job)
            return self._with_archive(lambda archive: perform(job, archive))
        except Unwritable as error:  # This has its alarm, so it is not logged for each job.
            return Failure(str(error))

    def _save(self, job: SaveRecord) -> Path:
        try:
            return self._with_archive(lambda archive: perform(job, archive))
        except OSError:
            if isinstance(job.record, bytes):
                raise
            return self._held.hold(Label(job.line, job.station, job.name, job.partial), job.record)

    def _check(self, job: CheckArchive) -> ArchiveState:
        trouble, busy = None, True
        try:
            self._keeper.archive(thorough=True)
            self._with_archive(self._keeper.check_records)
            if self._held:
                self._with_archive(self._held.write_oldest)
            else:
                busy = self._with_archive(lambda archive: self._restore_one(job, archive))
        except (OSError, ValueError) as error:
            trouble = reason(error)
        dropped = tuple(f"the record {each.name} of {each.line}" for each in self._held.dropped)
        losses = tuple(self._keeper.losses)
        self._held.dropped.clear()
        self._keeper.losses.clear()
        return ArchiveState(os.getpid(), trouble, len(self._held), dropped, losses, busy)

    def _restore_one(self, job: CheckArchive, archive: Archive) -> bool:
        """Returns whether there may be more to restore. Each newly opened archive is gone through once."""
        if not (self._restoring and self._restoring[0] is archive):
            if not (unchecked := archive.recall("", UNCHECKED)) or not job.terminals:
                return bool(unchecked)
            steps = (restore_events(terminal, job.centre, archive) for terminal in job.terminals)
            self._restoring = archive, itertools.chain.from_iterable(steps)
        return next(self._restoring[1], False) is None

    def _apply_retention(self) -> DiskState:
        try:
            self._with_archive(self._make_room)
        except Unwritable:
            return DiskState(None)
        alarm, self._disk_alarm = self._disk_alarm, None
        return DiskState(alarm)

    def _with_archive(self, work: Callable[[Archive], _T]) -> _T:
        """Does the work. If that fails, it makes room or has a damaged database rebuilt, and tries once more."""
        try:
            try:
                return work(self._keeper.archive())
            except (OSError, DBAPIError) as error:
                if isinstance(error, Unwritable):
                    raise
                if isinstance(error, DBAPIError) and is_damage(error.orig):
                    self._keeper.found_damaged()
                self._make_room(self._keeper.archive())
                return work(self._keeper.archive())
        except DBAPIError as error:
            raise OSError(f"the database failed: {error.orig}") from None

    def _make_room(self, archive: Archive) -> None:
        self._disk_alarm = apply_retention(archive, self._storage, time.time_ns()) or self._disk_alarm
