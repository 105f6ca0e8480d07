"""Original files at the centre: uploaded, and sent by an agent."""

import asyncio
import io
import json
import zipfile
from contextlib import closing

import numpy as np
import pytest

from edge_agent.archive.originals import keep_originals
from edge_agent.archive.store import Archive
from edge_agent.centre.receiver import Receiver
from edge_agent.centre.store import Store
from edge_agent.live.outputs import backlog
from edge_agent.live.outputs import uplink as output
from edge_agent.live.outputs.backlog import Backlog
from edge_agent.live.outputs.uplink import Uplink
from edge_agent.mqtt.session import Link
from edge_agent.protocol import uplink
from edge_agent.protocol.topics import every
from edge_agent.settings.station import Station
from tests.archive.test_originals import contents, kept
from tests.centre.rig import T0, ring, settings, told
from tests.centre.test_store import upload

FILES = {"r.cfg": b"as it came\r\n", "r.dat": np.random.default_rng(1).bytes(200_000)}


def test_an_upload_is_kept_and_filed_with_its_incident(open_store, tmp_path):
    (folder := tmp_path / "east-BIRCH").mkdir()
    (folder / "east-BIRCH.hdr").write_bytes(b"LL = 100.00\r\n")
    upload(store := open_store(), tmp_path, "east-BIRCH", ring()["east"][0])
    filed = store.archive.folder.glob("priority/*/incident-*/*/*.originals/*/*")
    assert kept(store.archive) == contents(*filed) == contents(*folder.iterdir())


@pytest.mark.parametrize("case", ["stored", "overtaken", "too large", "old centre"])
async def test_originals_follow_their_record_and_hold_up_nothing(tmp_path, broker, monkeypatch, caplog, case):
    keys = {"mqtt": {"url": broker.url}, "archive": {"folder": tmp_path / "station"}}
    station = Station(station="BIRCH", lines=["unread"], watch={"folder": "unread"}, centre={}, **keys)
    archive, store, heard = Archive(station.archive.folder), Store(settings(tmp_path)), []
    keep_originals(archive, archive.save_record("east", "BIRCH", "own", ring()["east"][0]), FILES)
    monkeypatch.setattr(output, "_POLL_S", 0.001)
    if case == "too large":
        monkeypatch.setattr(backlog, "MAX_RECORD_BYTES", 100_000)

    def hear(name, payload):
        text, rest = payload.split(b"\n", 1)
        label = json.loads(text)
        heard.append("originals" if label.get("originals") else label["kind"])
        if case in ("overtaken", "old centre") and heard.count("originals") == 1:
            archive.save_revision(told("east"))
        if case == "old centre":  # which knows no such key
            label.pop("originals", None)
        link.send(*Receiver(store).on_part(name, json.dumps(label).encode() + b"\n" + rest, T0))

    def finished():
        waiting = Backlog(archive, "BIRCH", "centre").waiting(["east"], ())
        return "revision" in heard and len(waiting) == 1 if case == "old centre" else not waiting

    link = Link(station.mqtt, "centre", [every("uplink")], hear)
    with closing(archive), closing(store):
        async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(each.run()) for each in (link, Uplink(station, ["east"]))]
            while not finished():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            for task in running:
                task.cancel()
        assert kept(store.archive) == sorted(FILES.items()) * (case in ("stored", "overtaken"))
    assert ("too large for the uplink" in caplog.text) == (case == "too large")
    assert ("takes no original files" in caplog.text) == (case == "old centre")
    if case == "overtaken":
        assert ("revision" in heard, heard[-1]) == (True, "originals")
    if case == "old centre":
        assert heard.count("originals") <= 2 * uplink.WINDOW


def test_damaged_or_swollen_originals_are_refused(monkeypatch):
    packed = uplink.pack_originals(FILES)
    zipfile.ZipFile(empty := io.BytesIO(), "w").close()
    for data in (b"junk", packed[:-30], packed[:999] + b"x" + packed[1000:], empty.getvalue()):
        with pytest.raises(ValueError, match="originals"):
            uplink.unpack_originals(data)
    monkeypatch.setattr(uplink, "MAX_ORIGINALS_BYTES", 100_000)
    with pytest.raises(ValueError, match="too large"):
        uplink.unpack_originals(packed)
