"""What a station talks through. Each output is restarted alone when its tables change."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from daq.config import Config
from daq.mqtt.home_assistant import Discovery
from daq.mqtt.link import Link
from daq.station.station import Station

_FIRST_CONNECTION_S = 1.0

Output = Callable[[Station, Config], AbstractAsyncContextManager[object]]


def _embedded_broker(_: Station, config: Config) -> AbstractAsyncContextManager[object]:
    from daq.mqtt.embedded import broker

    return broker(config.mqtt.broker_port)


@asynccontextmanager
async def _link(station: Station, config: Config) -> AsyncIterator[None]:
    extensions = [Discovery(station, config).run]
    async with Link(station, station.outbox, config, extensions) as link:
        await link.first_attempt(_FIRST_CONNECTION_S)
        yield


@asynccontextmanager
async def _web(station: Station, config: Config) -> AsyncIterator[None]:
    from daq.web.listener import serve

    assert config.web is not None
    try:
        async with serve(station, config.web) as station.dashboard_url:
            yield
    finally:
        station.dashboard_url = None


def _webhook(station: Station, config: Config) -> AbstractAsyncContextManager[object]:
    from daq.web.webhook import Webhook

    assert config.webhook is not None
    return Webhook(station, config.webhook).running()


# In order of starting, each with the settings that it depends on. None: it is off.
OUTPUTS: dict[Output, Callable[[Config], object]] = {
    _embedded_broker: lambda c: c.mqtt.broker_port if c.mqtt.embedded else None,
    _link: lambda c: (
        *(c.mqtt, c.mqtt.password(), c.mqtt.certificates()),
        *(c.home_assistant, c.sensor_topics),
    ),
    _web: lambda c: c.web and (c.web, c.web.token()),
    _webhook: lambda c: c.webhook and (c.webhook, c.webhook.target()),
}


def on_free_ports(config: Config) -> Config:
    """The configuration, with another port in place of each of its own that is busy."""
    if config.mqtt.embedded:
        port = _free_port(config.mqtt.host, config.mqtt.broker_port)
        config = config.model_copy(update={"mqtt": config.mqtt.model_copy(update={"port": port})})
    if config.web is not None:
        port = _free_port(config.web.host, config.web.port)
        config = config.model_copy(update={"web": config.web.model_copy(update={"port": port})})
    return config


def _free_port(host: str, wanted: int) -> int:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for port in (wanted, 0):
        try:
            with socket.create_server((host, port), family=family) as trial:
                return int(trial.getsockname()[1])
        except OSError:
            continue
    return wanted
