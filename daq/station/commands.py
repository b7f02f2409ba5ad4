"""Checks and answers commands. MQTT, the web and the command line all come through here."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from daq.config.problems import describe
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.messages import Response
from daq.station.control import MAX_REQUEST_BYTES, TOO_LARGE

log = logging.getLogger(__name__)

Data = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Verb:
    arguments: type[Options]
    run: Callable[[Any], Awaitable[Data]]
    """Takes the validated arguments, and returns the response's `data`."""
    summary: str


class Commands:
    def __init__(self, verbs: Mapping[str, Verb]) -> None:
        self.verbs = dict(verbs)
        self.ready = asyncio.Event()
        """Clear while detectors are being started or replaced. Commands wait for it."""

    async def execute(self, verb: str, arguments: Mapping[str, Any]) -> Data:
        """Raises InputError for a bad request, and OperationError if it cannot be done."""
        if verb not in self.verbs:
            raise InputError(unknown("verb", verb, list(self.verbs)))
        command = self.verbs[verb]
        try:
            validated = command.arguments.model_validate(arguments)
        except ValidationError as error:
            raise InputError("; ".join(describe(error))) from None
        while not self.ready.is_set():
            await self.ready.wait()
        return await command.run(validated)

    async def respond(
        self,
        verb: str,
        request: bytes,
        refusal: str | None = None,
        most_bytes: int = MAX_REQUEST_BYTES,
    ) -> Response:
        """Answer a request in JSON, whatever it holds; or only decline it, with `refusal`."""
        response: Response = {"schema": 1, "status": "error"}
        try:
            arguments = _parse(request, most_bytes)
            if "transaction" in arguments:
                response["transaction"] = arguments.pop("transaction")
            arguments.pop("schema", None)
            if refusal is not None:
                raise InputError(refusal)
            response["data"] = await self.execute(verb, arguments)
            response["status"] = "ok"
        except (InputError, OperationError) as error:
            response["error"], response["refused"] = str(error), isinstance(error, InputError)
        except Exception as error:
            log.exception("the request %r failed", verb)
            response["error"], response["refused"] = f"internal error: {error!r}", False
        return response


def _parse(request: bytes, most_bytes: int) -> dict[str, Any]:
    if len(request) > most_bytes:
        raise InputError(TOO_LARGE)
    try:
        arguments = json.loads(request.strip() or b"{}")
        # What is echoed or saved later must be text that can be encoded.
        json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError) as error:
        raise InputError(f"the request is not valid JSON: {error}") from None
    if not isinstance(arguments, dict):
        raise InputError('the request must be a JSON object, such as {"detector": "nai1"}')
    if isinstance(arguments.get("transaction"), dict | list):
        raise InputError("transaction must be a string or a number")
    return arguments
