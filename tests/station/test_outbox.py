import asyncio

import pytest

from daq.config.store import StoreConfig
from daq.station import outbox as module
from daq.station.outbox import Outbox
from daq.store import Lane, Message, Record, Store


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path, StoreConfig())
    yield store
    store.close()


def outbox_on(store):
    async def read_back(*arguments):
        return store.undelivered(*arguments)

    outbox = Outbox(read_back)
    for lane in Lane:
        outbox.follow(lane, store.delivered(lane), store.last_id(lane))
    return outbox


def results(numbers):
    return [Record("a", 0.0, results=[Message("peaks", b"%d" % n)]) for n in numbers]


async def send_all(outbox, after_each_batch=lambda: None):
    sent = []
    while outbox.depth:
        sent += await asyncio.wait_for(outbox.next_batch(), 10)
        after_each_batch()
        outbox.confirm()
    return sent


async def test_a_backlog_beyond_memory_arrives_once_and_in_order(store, monkeypatch):
    monkeypatch.setattr(module, "_MEMORY_BYTES", 20_000)
    store.commit(results(range(700)), {})
    outbox = outbox_on(store)
    outbox.add(store.commit(results(range(700, 1500)), {}))
    later = [range(first, first + 150) for first in range(1500, 3000, 150)]

    def produce():
        if later:
            outbox.add(store.commit(results(later.pop(0)), outbox.delivered))

    assert [int(m.payload) for m in await send_all(outbox, produce)] == list(range(3000))


async def test_states_and_alarms_do_not_wait_behind_results(store):
    store.commit(results(range(1000)), {})
    outbox = outbox_on(store)
    outbox.add(store.commit([Record("a", 0.0, alarm_messages=[Message("alarm", b"2")])], {}))
    outbox.announce(Message("state", b"offline"))
    outbox.announce(Message("state", b"acquiring"))
    first = [(m.topic, m.payload) for m in (await send_all(outbox))[:3]]
    assert first == [("state", b"acquiring"), ("alarm", b"2"), ("peaks", b"0")]


async def test_a_batch_that_was_not_confirmed_comes_again(store):
    outbox = outbox_on(store)
    outbox.add(store.commit(results(range(3)), {}))
    lost = list(await outbox.next_batch())
    outbox.add(store.commit(results([3]), outbox.delivered))
    assert store.delivered(Lane.RESULTS) == 0
    assert (await send_all(outbox))[:3] == lost
