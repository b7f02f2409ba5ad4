"""Sends each command to `stage/<name>/request`, and awaits its reply on `stage/<name>/response`."""

import asyncio
import json
import uuid
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from daq.config.names import Name
from daq.driver import DeviceError, Stage, StageOptions

_STOP_TIMEOUT_S = 2.0


class MqttStageOptions(StageOptions):
    name: Name | None = None
    """The stage's name in the topics. Default: the scan's."""
    timeout_s: float = Field(default=120.0, ge=0.01, le=86_400)
    """How long a reply may take, beyond the time that a sweep's speed implies."""
    mounts_samples: bool = False
    """The controller changes samples, so the operator is not asked to."""


class _Reply(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    status: Literal["ok", "error"]
    error: str = "it gave no reason"
    position: float | tuple[float, float] | None = None


class MqttStage(Stage[MqttStageOptions]):
    options_model = MqttStageOptions
    sweeps = maps = True
    _setting = 0.0

    async def move(self, setting: float, speed: float | None = None) -> None:
        fields: dict[str, object] = {"position": setting, "unit": self.bench.unit}
        timeout_s = self.options.timeout_s
        if speed is not None:
            fields["speed"] = speed
            timeout_s += abs(setting - self._setting) / speed
        await self._request("move", timeout_s, fields)
        self._setting = setting

    async def move_xy(self, setting: tuple[float, float]) -> None:
        fields: dict[str, object] = {"position": setting, "unit": self.bench.unit}
        await self._request("move", self.options.timeout_s, fields)

    async def stop(self) -> None:
        await self._request("stop", min(self.options.timeout_s, _STOP_TIMEOUT_S), {})

    async def position(self) -> float | None:
        position = (await self._request("position", self.options.timeout_s, {})).position
        return None if isinstance(position, tuple) else position

    async def mount(self, sample: str) -> bool:
        if self.options.mounts_samples:
            await self._request("mount", self.options.timeout_s, {"sample": sample})
        return self.options.mounts_samples

    async def _request(self, command: str, timeout_s: float, fields: dict[str, object]) -> _Reply:
        topic, transaction = f"stage/{self.options.name or self.bench.scan}", uuid.uuid4().hex
        request = {"schema": 1, "transaction": transaction, "command": command, **fields}
        try:
            async with asyncio.timeout(timeout_s):
                payload = await self.bench.exchange(
                    f"{topic}/request",
                    json.dumps(request).encode(),
                    f"{topic}/response",
                    lambda payload: transaction.encode() in payload,
                )
            reply = _Reply.model_validate_json(payload)
        except TimeoutError:
            raise DeviceError(
                f"no reply to {command} on {topic}/response within {timeout_s:g} s; "
                "check that the controller is running, or raise stage.timeout_s"
            ) from None
        except ValidationError:
            raise DeviceError(
                f'the reply to {command} on {topic}/response is not JSON with a "status" of '
                f'"ok" or "error": {payload[:200].decode(errors="replace")!r}'
            ) from None
        if reply.status == "error":
            raise DeviceError(f"the stage's controller refused to {command}: {reply.error[:500]}")
        return reply
