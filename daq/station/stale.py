"""Which retained topics belong to a detector or a line that is gone."""

from collections.abc import Collection, Iterable, Mapping

from daq.store.records import Message


def blanks(
    topics: Iterable[str], known: Iterable[str], lines: Mapping[str, Collection[str]]
) -> list[Message]:
    """The empty messages that clear them. `lines` has the lines of each present detector."""
    stale = {f"detector/{name}/state" for name in known if name and name not in lines}
    for topic in topics:
        match topic.split("/"):
            case ["detector", name, *_] if name not in lines:
                stale |= {topic, f"detector/{name}/state"}
            case ["detector", name, "line", line] | ["detector", name, "alarm", _, line]:
                if line not in lines[name]:
                    stale.add(topic)
    return [Message(topic, b"") for topic in sorted(stale)]
