import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daq.messages import Message
from daq.mqtt import packets

SIZES = st.sampled_from([0, 1, 120, 121, 122, 123, 16_376, 16_377, 16_378, 16_379, 2_100_000])


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(SIZES, st.booleans()), max_size=4), st.booleans(), st.randoms())
def test_messages_come_out_whole_however_the_stream_is_cut(kinds, mqtt5, random):
    sent = [Message("é", b"x" * size, retain) for size, retain in kinds]
    stream = b"".join(packets.publish(each, 258, mqtt5) for each in sent)
    received, found = bytearray(), []
    while stream:
        cut = random.choice([1, 2, 3, len(stream) // 2 + 1])
        received += stream[:cut]
        stream = stream[cut:]
        found += [packets.read_publish(*each, mqtt5) for each in packets.split(received)]
    assert found == [(each, b"\x40\x02\x01\x02") for each in sent]
    assert not received


def test_the_properties_of_a_message_are_not_its_payload():
    body = b"\0\1a" + b"\x02\x01\x01" + b"text"
    assert packets.read_publish(0x30, body, True) == (Message("a", b"text", False), b"")


def test_a_length_that_never_ends_is_refused():
    with pytest.raises(ValueError, match="four bytes"):
        packets.split(bytearray(b"\x30\xff\xff\xff\xff"))


@pytest.mark.parametrize(
    ("body", "mqtt5", "terms"),
    [
        (b"\0\0", False, (None,)),
        (b"\0\5", False, ("Not authorized",)),
        (b"\0\1", True, ("Unsupported protocol version",)),
        (b"\0\x86\0", True, ("Bad user name or password",)),
        (b"\0\0\0", True, (None,)),
        (b"\0\0\x0b\x21\0\x14\x27\0\0\4\0\x13\0\x0a", True, (None, 20, 1024, 10)),
    ],
)
def test_a_broker_s_terms_are_read(body, mqtt5, terms):
    assert packets.read_connack(body, mqtt5) == packets.Terms(*terms)


def test_a_message_that_nobody_listens_to_is_not_refused():
    assert packets.read_puback(b"\1\2\x10") == (258, None)
    assert packets.read_puback(b"\1\2\x87") == (258, "Not authorized")
