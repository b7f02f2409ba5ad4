"""The whole configuration, with the `[station]` and `[detectors.NAME]` tables."""

import os
import re
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from daq.config.monitor import MonitorConfig
from daq.config.mqtt import MqttConfig
from daq.config.names import Name
from daq.config.paths import ConfigPath, beside_config
from daq.config.scan import ScanConfig
from daq.config.store import StoreConfig
from daq.config.temperature import SensorConfig
from daq.config.web import HomeAssistantConfig, WebConfig, WebhookConfig
from daq.driver import Driver, Options, plugins
from daq.driver.options import unknown
from daq.errors import InputError, OperationError

MAX_DETECTORS = 10_000
_YEAR_S = 366 * 86400


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname().split(".")[0])[:64] or "station"


def _state_directory(station: dict[str, Any]) -> Path:
    """A folder for each station, so that two configurations do not add up their counts."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    states = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return states / "mca-daq" / str(station.get("name"))


class StationConfig(Options):
    name: Name = Field(default_factory=_host_name)
    """Topics are under `mca/<name>/`. Default: the host name."""
    data_dir: ConfigPath = Field(default_factory=_state_directory)
    """Default: systemd's state directory, else `~/.local/state/mca-daq/<name>`."""


class DetectorConfig(MonitorConfig):
    driver: str
    """The name of a driver plugin."""
    address: str | None = Field(None, min_length=1)
    """Where the device is, in the driver's terms."""
    device: dict[str, Any] = Field({}, validate_default=True)
    """The driver's own options."""
    poll_s: float = Field(1.0, ge=0.001, le=_YEAR_S)
    """Read the device this often, and at least once an interval."""
    interval_s: float = Field(5.0, ge=0.001, le=_YEAR_S)
    """Search, fit and publish this often."""
    window_s: float | None = Field(None, ge=0.001, le=_YEAR_S)
    """Search this much of the latest data. Default: 60 s, or the interval if that is longer."""
    timeout_s: float = Field(10.0, ge=0.01, le=3600)
    """A device that takes longer to open or answer is offline."""
    temperature: SensorConfig | None = None
    """A sensor outside the analyzer, whose readings take the place of the analyzer's own."""

    @field_validator("driver")
    @classmethod
    def _is_installed(cls, name: str) -> str:
        plugins.load(plugins.DRIVERS, name)
        return name

    @field_validator("address")
    @classmethod
    def _resolve_a_path(cls, address: str | None, info: ValidationInfo) -> str | None:
        if address and "driver" in info.data:
            driver = plugins.load(plugins.DRIVERS, info.data["driver"])
            if getattr(driver, "address_is_path", False):
                return str(beside_config(Path(address), info))
        return address

    @field_validator("device")
    @classmethod
    def _suits_the_driver(cls, device: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "driver" in info.data:
            model = plugins.load(plugins.DRIVERS, info.data["driver"]).options_model
            paths = {key: at for key, at in model.model_validate(device) if isinstance(at, Path)}
            given = paths.keys() & device.keys()
            return device | {key: str(beside_config(paths[key], info)) for key in given}
        return device

    @model_validator(mode="after")
    def _has_an_address(self) -> Self:
        if self.address is None and plugins.load(plugins.DRIVERS, self.driver).needs_address:
            raise ValueError(f"the driver {self.driver!r} needs an address")
        return self

    @property
    def period_s(self) -> float:
        """The time between reads."""
        return min(self.poll_s, self.interval_s)

    @property
    def window_polls(self) -> int:
        return max(round((self.window_s or max(60.0, self.interval_s)) / self.period_s), 1)

    def make_driver(self) -> Driver[Any]:
        plugin = plugins.load(plugins.DRIVERS, self.driver)
        driver: Driver[Any] = plugin(self.address, plugin.options_model.model_validate(self.device))
        return driver


class Config(Options):
    station: StationConfig = Field(default_factory=StationConfig)
    mqtt: MqttConfig = MqttConfig(embedded=True)
    store: StoreConfig = StoreConfig()
    web: WebConfig | None = None
    webhook: WebhookConfig | None = None
    home_assistant: HomeAssistantConfig | None = None
    detectors: dict[Name, DetectorConfig]
    scans: dict[Name, ScanConfig] = Field({})

    def make_drivers(self, names: Iterable[str]) -> dict[str, Driver[Any]]:
        drivers = {}
        for name in names:
            try:
                drivers[name] = self.detectors[name].make_driver()
            except (ValueError, OSError, OperationError) as error:
                raise InputError(f"detectors.{name}: {error}") from None
        return drivers

    def with_detectors(self, tables: Mapping[str, DetectorConfig]) -> Self:
        """Raises InputError if a scan could no longer find its line."""
        config = self.model_copy(update={"detectors": {**self.detectors, **tables}})
        config._check_scans()
        return config

    @property
    def sensor_topics(self) -> frozenset[str]:
        sensors = (each.temperature for each in self.detectors.values())
        return frozenset(each.topic for each in sensors if each and each.topic)

    def scan_folder(self, name: str) -> Path:
        """Where a scan's samples and batches are filed. Raises InputError for an unknown one."""
        if not self.scans:
            raise InputError("the configuration has no [scans.NAME] table")
        if name not in self.scans:
            raise InputError(unknown("scan", name, list(self.scans)))
        return self.station.data_dir / "scans" / name

    def secrets(self) -> tuple[str | None, ...]:
        """Reads what the tables keep in other files or the environment, or raises InputError."""
        self.mqtt.tls_context()
        web_token = self.web.token() if self.web else None
        return self.mqtt.password(), web_token, *(self.webhook.target() if self.webhook else ())

    @field_validator("detectors", mode="before")
    @classmethod
    def _are_within_the_limit(cls, detectors: Any) -> Any:
        if isinstance(detectors, dict) and not 1 <= len(detectors) <= MAX_DETECTORS:
            raise ValueError(f"{len(detectors):,} detectors; the limit is 1 to {MAX_DETECTORS:,}")
        return detectors

    @model_validator(mode="after")
    def _scans_name_what_exists(self) -> Self:
        self._check_scans()
        return self

    def _check_scans(self) -> None:
        for name, scan in self.scans.items():
            if (detector := self.detectors.get(scan.detector)) is None:
                raise InputError(f"scans.{name}.detector: there is no detector {scan.detector!r}")
            if scan.stage.driver == "sim" != detector.driver:
                raise InputError(f'scans.{name}.stage: "sim" needs a detector with driver = "sim"')
            try:
                scan.measured_line(detector.lines)
            except ValueError as error:
                raise InputError(f"scans.{name}.{error}") from None
