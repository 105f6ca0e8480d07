import asyncio
from contextlib import closing

from edge_agent.archive.store import Archive
from edge_agent.centre.receiver import Receiver
from edge_agent.centre.store import Store
from edge_agent.live.outputs.backlog import Backlog, Item
from edge_agent.live.outputs.uplink import Uplink
from edge_agent.mqtt.session import Link
from edge_agent.protocol.topics import every
from edge_agent.settings.station import Station
from tests.centre.rig import T0, ring, settings, told


async def test_all_is_repeated_until_stored_and_a_refusal_holds_up_nothing(tmp_path, broker):
    lines, (own, peers), heard = ["east", "unknown"], ring()["east"], []
    keys = {"mqtt": {"url": broker.url, "link": "triggered"}, "archive": {"folder": tmp_path / "station"}}
    station = Station(station="BIRCH", lines=["unread"], watch={"folder": "unread"}, centre={}, **keys)
    archive, store = Archive(station.archive.folder), Store(settings(tmp_path))
    archive.save_revision(told("east"))
    archive.save_revision(stranger := told("east", 10).model_copy(update={"line": "unknown"}))
    archive.save_record("east", "BIRCH", "own", own)
    archive.save_record("east", "BIRCH", "still open", own, partial=True)
    archive.save_record("east", "CEDAR", "peer's", peers)

    def hear(name, payload):
        heard.append(payload)
        if len(heard) > 1:  # the first is lost
            link.send(*Receiver(store).on_part(name, payload, T0))

    link = Link(station.mqtt, "centre", [every("uplink")], hear)
    backlog = Backlog(archive, "BIRCH", "centre")
    with closing(archive), closing(store):
        async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(each.run()) for each in (link, Uplink(station, lines))]
            while backlog.waiting(lines, ()) != [Item("unknown", stranger.id, 1)]:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            for task in running:
                task.cancel()
        assert heard[0] == heard[1]
        assert store.archive.revisions("east") == [told("east")]
        assert len(list(store.archive.folder.rglob("*.cfg"))) == 1
