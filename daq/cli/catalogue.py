"""All that has a JSON Schema, each generated from the type that the code itself uses."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from daq import messages
from daq.config import Config
from daq.driver import plugins
from daq.errors import InputError
from daq.mqtt import home_assistant
from daq.scan import progress, record, summary
from daq.web.webhook import Notice

Schema = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Subject:
    shape: Any
    where: tuple[str, ...]
    """Topic filters below `mca/<station>/`, or other words for where it is found."""


SUBJECTS = {
    "config": Subject(Config, ("the configuration file",)),
    "state": Subject(messages.StationState, ("state",)),
    "detector-state": Subject(messages.DetectorStatus, ("detector/+/state",)),
    "peaks": Subject(messages.Peaks, ("detector/+/peaks",)),
    "line": Subject(messages.Line, ("detector/+/line/+",)),
    "alarm": Subject(messages.AlarmChange, ("detector/+/alarm/#", "alarm/+")),
    "response": Subject(messages.Response, ("response/#",)),
    "scan-progress": Subject(progress.Progress, ("scan/+/progress",)),
    "scan-result": Subject(record.ScanResult, ("scan/+/result", "result.json")),
    "scan-summary": Subject(summary.Summary, ("summary.json",)),
    "home-assistant": Subject(home_assistant.Summary, ("home-assistant/+",)),
    "webhook": Subject(Notice, ("the webhook's body",)),
}


def json_schema(name: str) -> Schema:
    schema = _config() if name == "config" else TypeAdapter(SUBJECTS[name].shape).json_schema()
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


def _config() -> Schema:
    """With the options of each installed plugin, chosen by `driver`."""
    schema = Config.model_json_schema()
    definitions = schema["$defs"]
    detector = definitions["DetectorConfig"]
    drivers = _options(plugins.DRIVERS, definitions)
    detector["properties"]["driver"]["enum"] = list(drivers)
    detector["allOf"] = [
        _if_driver(name, {"properties": {"device": options}}) for name, options in drivers.items()
    ]
    stages = _options(plugins.STAGES, definitions)
    definitions["StageOptions"] = {
        "type": "object",
        "required": ["driver"],
        "properties": {"driver": {"enum": list(stages)}},
        "allOf": [_if_driver(name, options) for name, options in stages.items()],
    }
    for table in ("detectors", "scans"):
        schema["properties"][table]["additionalProperties"] = False
    definitions["DetectorConfig"]["properties"]["lines"]["additionalProperties"] = False
    return schema


def _options(group: str, definitions: Schema) -> dict[str, Schema]:
    found = {}
    for name in sorted(plugins.installed(group)):
        # A plugin that cannot be loaded cannot be configured either.
        with suppress(InputError):
            model, prefix = plugins.load(group, name).options_model, f"{group}.{name}."
            found[name] = model.model_json_schema(ref_template=f"#/$defs/{prefix}{{model}}")
            for key, definition in found[name].pop("$defs", {}).items():
                definitions[prefix + key] = definition
    return found


def _if_driver(name: str, then: Schema) -> Schema:
    return {"if": {"properties": {"driver": {"const": name}}, "required": ["driver"]}, "then": then}
