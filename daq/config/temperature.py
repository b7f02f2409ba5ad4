"""The table `[detectors.NAME.temperature]`: a sensor outside the analyzer."""

from typing import Self

from pydantic import Field, model_validator

from daq.config.paths import ConfigPath
from daq.driver import Options

POSSIBLE_C = -273.15, 300.0
ONE_WIRE_FAULTS_C = 85.0, -127.0
"""What a DS18B20 holds after a loss of power, and what libraries give for an absent one."""


class SensorConfig(Options):
    topic: str | None = Field(None, min_length=1, max_length=1000)
    """The whole MQTT topic on which the sensor publishes degrees Celsius."""
    field: str | None = Field(None, min_length=1)
    """Its key, if the payload is JSON. Dots lead into nested objects."""
    file: ConfigPath | None = None
    """A file that holds the present temperature, such as a 1-wire sensor's."""
    scale: float | None = Field(None, gt=0)
    """Degrees Celsius for each unit in the file. Default: 1, and 0.001 for a 1-wire `t=`."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.topic is None) == (self.file is None):
            raise ValueError("give either topic or file")
        if self.topic and (not self.topic.isprintable() or {"+", "#"} & set(self.topic)):
            raise ValueError("topic must name one topic, with no + or #")
        if (self.file and self.field) or (self.topic and self.scale):
            raise ValueError("field goes with topic, and scale with file")
        return self
