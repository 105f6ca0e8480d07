"""Recovery after a crash, retention, and the list of unacknowledged revisions."""

import os
import shutil
import time
from collections import namedtuple
from dataclasses import replace

import pytest
from sqlalchemy import update

from edge_agent.archive import checkpoints
from edge_agent.archive.keys import revision_key
from edge_agent.archive.recovery import recover
from edge_agent.archive.retention import apply_retention
from edge_agent.archive.schema import records
from edge_agent.archive.store import Archive
from edge_agent.event import read_event
from edge_agent.live.machine.checkpoint import Checkpoint
from edge_agent.live.machine.open_event import LocalRecord, OpenEvent
from edge_agent.live.outputs.backlog import Backlog, Item
from edge_agent.settings.station import Storage
from hw_drivers.comtrade import read_record, write_record
from hw_drivers.errors import InputError
from hw_drivers.utc import NS_PER_S
from tests.archive.test_archive import EVENT, RECORD, sql

Usage = namedtuple("Usage", "total used free")


def files(folder):
    return sorted(folder.glob("*/*/*"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it ends a real process at each step")
@pytest.mark.parametrize("steps", range(10))
def test_a_crash_at_any_step_of_a_save_leaves_one_whole_record(tmp_path, steps):
    archive = Archive(tmp_path)
    archive.save_record("L", "S", "r", replace(RECORD, start_ns=RECORD.start_ns + NS_PER_S), partial=True)
    archive.close()
    if not (child := os.fork()):
        left = iter(range(steps))
        for name in ("fsync", "unlink"):
            step = getattr(os, name)
            setattr(os, name, lambda *a, step=step, **k: os._exit(0) if next(left, None) is None else step(*a, **k))
        Archive(tmp_path).save_record("L", "S", "r", RECORD)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0, "the save had fewer steps"
    recover(Archive(tmp_path))
    ((path, partial),) = sql(tmp_path, "SELECT path, partial FROM records")
    assert [file.with_suffix(".cfg") for file in files(tmp_path)] == [tmp_path / path] * 3
    assert (read_record(tmp_path / path).start_ns == RECORD.start_ns) == (not partial) == (steps >= 6)


def test_records_outlive_their_database_and_strangers_are_left_alone(tmp_path):
    archive = Archive(tmp_path)
    path = archive.save_record("L", "S", "r", RECORD)
    write_record(RECORD, path.parent)
    (path.parent / "notes.dat").write_text("an engineer's")
    before = files(tmp_path)
    sql(tmp_path, "DELETE FROM records")
    recover(archive)
    assert (files(tmp_path), sql(tmp_path, "SELECT name FROM records")) == (before, [("r",)])


@pytest.fixture
def stocked(tmp_path):
    """Four records of mixed priority, and then sixteen of low."""
    archive = Archive(tmp_path)
    for name, priority in enumerate(["high", "low", "medium", "low"] + ["low"] * 16):
        archive.save_record("L", "S", f"{name:02}", replace(RECORD, start_ns=RECORD.start_ns + name * NS_PER_S))
        with archive.writer.begin() as connection:
            connection.execute(update(records).filter_by(name=f"{name:02}").values(priority=priority))
    return archive


def gone(archive):
    left = {int(name) for (name,) in sql(archive.folder, "SELECT name FROM records")}
    assert len(files(archive.folder)) == 3 * len(left)
    return sorted(set(range(20)) - left)


def test_a_full_disk_drops_old_low_priority_records_first_and_says_so(stocked, monkeypatch):
    storage, years_ns = Storage(folder=stocked.folder), time.time_ns() + 10**17
    ((size,),) = sql(stocked.folder, "SELECT max(size_bytes) FROM records")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: Usage(10**9, 0, 50 * 10**6))
    assert (apply_retention(stocked, storage, years_ns), gone(stocked)) == (None, [])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: Usage(10**9, 0, 50 * 10**6 - size // 2))
    for expected in [1], [1, 3], [1, 2, 3], [0, 1, 2, 3], [0, 1, 2, 3, 4]:
        assert ("50 MB" in apply_retention(stocked, storage, years_ns), gone(stocked)) == (True, expected)


def test_records_that_the_centre_lacks_outlast_those_that_it_has(stocked):
    with stocked.writer.begin() as connection:
        checkpoints.save_checkpoint(connection, "L", "S", ["e"], "{}", remembered=1)
    for name in ("00", "02"):
        Backlog(stocked, "S", "centre").finish(Item("L", name, 0))
    assert order_of_deletion(stocked)[:5] == ["02", "00", "01", "03", "04"]


@pytest.mark.parametrize("peer_heard", [True, False])
def test_a_record_that_the_peer_lacks_outlasts_the_others(stocked, peer_heard):
    local_records = [LocalRecord(name, 0, 0, 0, 0, 0, "saved", unacknowledged=name == "01") for name in ("01", "03")]
    checkpoint = Checkpoint.of(OpenEvent("e", local_records, peer_name="p" if peer_heard else None), settled=True)
    with stocked.writer.begin() as connection:
        checkpoints.save_checkpoint(connection, "L", "S", ["e"], checkpoint.to_json(), remembered=1)
    assert order_of_deletion(stocked)[:4] == (["03", "02", "00", "01"] if peer_heard else ["01", "03", "02", "00"])


def order_of_deletion(archive):
    order = []
    while used := sql(archive.folder, "SELECT sum(size_bytes) FROM records")[0][0]:
        apply_retention(archive, Storage(folder=archive.folder, free_mb=1, most_mb=(used - 1) / 1e6), 0)
        (new,) = {f"{number:02}" for number in gone(archive)} - set(order)
        order.append(new)
    return order


def test_retention_by_size_and_by_age_deletes_records_but_no_event(stocked):
    stocked.save_revision(EVENT)
    ((size,),) = sql(stocked.folder, "SELECT sum(size_bytes) FROM records")
    storage = Storage(folder=stocked.folder, free_mb=1, most_mb=0.925 * size / 1e6, keep_days=2)
    assert (apply_retention(stocked, storage, time.time_ns() + 86_400 * NS_PER_S), gone(stocked)) == (None, [1, 3])
    apply_retention(stocked, storage, time.time_ns() + 3 * 86_400 * NS_PER_S)
    assert (gone(stocked), stocked.revisions("L")) == (list(range(20)), [EVENT])


def test_the_unacknowledged_revisions_are_bounded_and_a_repeat_is_not_listed_again(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_UNACKNOWLEDGED", 3)
    archive, events = Archive(tmp_path), [EVENT.model_copy(update={"revision": number}) for number in range(1, 6)]
    with archive.writer.begin() as connection:
        for event in events * 2:
            checkpoints.add_unacknowledged(connection, event)
    assert checkpoints.fetch_unacknowledged(archive, [revision_key(events[3])]) == (events[2], events[4])
    assert archive.revisions("L") == events


def test_an_event_from_a_newer_release_is_refused_by_name():
    with pytest.raises(InputError, match="version 2 is from a newer release"):
        read_event(EVENT.model_dump_json().replace('"version":1', '"version":2'))
