import asyncio
import resource

from daq.messages import Message
from daq.store import outbox as module
from daq.store.outbox import Outbox, Priority
from tests.lab import full_disk, until


def outbox_on(store):
    async def read_back(*arguments):
        return store.undelivered(*arguments)

    return Outbox(store.delivered, store.last, read_back)


def commit(store, numbers, delivered=None):
    posted = [(Priority.ROUTINE, [Message("peaks", b"%d" % n)]) for n in numbers]
    return store.commit([], delivered or {}, posted)


async def send_all(outbox, after_each_batch=lambda: None):
    sent = []
    while outbox.depth:
        sent += await asyncio.wait_for(outbox.next_batch(), 10)
        after_each_batch()
        outbox.confirm()
    return sent


async def test_a_backlog_beyond_memory_arrives_once_and_in_order(store, monkeypatch):
    monkeypatch.setattr(module, "_MEMORY_BYTES", 20_000)
    commit(store, range(700))
    outbox = outbox_on(store)
    outbox.add(commit(store, range(700, 1500)))
    later = [range(first, first + 150) for first in range(1500, 3000, 150)]

    def produce():
        if later:
            outbox.add(commit(store, later.pop(0), outbox.delivered))

    assert [int(m.payload) for m in await send_all(outbox, produce)] == list(range(3000))


async def test_states_and_alarms_do_not_wait_behind_results(store):
    commit(store, range(1000))
    outbox = outbox_on(store)
    outbox.add(store.commit([], {}, [(Priority.URGENT, [Message("alarm", b"2")])]))
    outbox.announce(Message("state", b"offline"))
    outbox.announce(Message("state", b"acquiring"))
    first = [(m.topic, m.payload) for m in (await send_all(outbox))[:3]]
    assert first == [("state", b"acquiring"), ("alarm", b"2"), ("peaks", b"0")]


async def test_an_alarm_does_not_wait_behind_a_heap_of_responses(store):
    outbox = outbox_on(store)
    for _ in range(10):
        outbox.announce(Message("response/spectrum", b"x" * 5000, retain=False))
    assert len(await outbox.next_batch(4096)) == 1
    outbox.add(store.commit([], {}, [(Priority.URGENT, [Message("alarm", b"2")])]))
    outbox.confirm()
    assert [each.topic for each in await outbox.next_batch(4096)] == ["alarm"]


async def test_a_batch_that_was_not_confirmed_comes_again(store):
    outbox = outbox_on(store)
    outbox.add(commit(store, range(3)))
    lost = list(await outbox.next_batch())
    outbox.add(commit(store, [3], outbox.delivered))
    assert store.delivered[Priority.ROUTINE] == 0
    assert (await send_all(outbox))[:3] == lost


async def test_a_backlog_that_cannot_be_read_just_now_is_not_given_up(
    store, reader, monkeypatch, caplog
):
    monkeypatch.setattr(module, "_READ_AGAIN_S", 0.01)
    commit(store, range(3))
    with full_disk():
        commit(store, [9])  # it fails, so the file has to be opened again
    outbox, files = outbox_on(store), resource.getrlimit(resource.RLIMIT_NOFILE)
    sending = asyncio.create_task(send_all(outbox))
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, files[1]))
    try:
        await until(lambda: "cannot be read back" in caplog.text)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, files)
    assert [int(message.payload) for message in await sending] == [0, 1, 2]
