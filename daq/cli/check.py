"""`mca-daq check`."""

from pathlib import Path
from typing import Annotated

import typer


def check(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Validate a configuration, without touching a device, the broker or the store."""
    from daq.config import load
    from daq.errors import InputError

    loaded = load(config)
    try:
        loaded.make_drivers(loaded.detectors)
        loaded.secrets()
    except InputError as error:
        raise InputError(f"{config}: {error}") from None

    def counted(number: int, noun: str) -> str:
        return f"{number} {noun}{'s' * (number != 1)}"

    mqtt = loaded.mqtt
    print(
        f"{config} is valid: station {loaded.station.name}, "
        f"{counted(len(loaded.detectors), 'detector')}, {counted(len(loaded.scans), 'scan')}, "
        f"{'embedded ' * mqtt.embedded}broker at {mqtt.host}:{mqtt.broker_port}, "
        f"data in {loaded.station.data_dir}"
    )
