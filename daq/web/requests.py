"""What a request may hold, and how answers and refusals are put."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Annotated, Self, TypeVar

from aiohttp import web
from pydantic import AfterValidator, Field, ValidationError, model_validator

from daq.config.problems import describe
from daq.driver import Options
from daq.errors import InputError
from daq.messages import encode
from daq.station.control import MAX_REQUEST_BYTES, TOO_LARGE

_BODY_S = 10.0

Query = TypeVar("Query", bound=Options)


def _in_utc_by_default(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 3000:
        raise ValueError("the year must be from 1970 to 2999")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


Moment = Annotated[datetime, AfterValidator(_in_utc_by_default)]


class Span(Options):
    since: Moment | None = None
    until: Moment | None = None
    span_s: float | None = Field(default=None, gt=0, le=1e9)

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.since and self.span_s:
            raise ValueError("give since or span_s, not both")
        if self.since and self.since >= (self.until or datetime.now(UTC)):
            raise ValueError("since must lie before until, which is now by default")
        return self

    def bounds(self, default_s: float | None = None) -> tuple[float, float]:
        """POSIX times. With no start and no default, from the beginning."""
        until = self.until.timestamp() if self.until else time.time()
        if self.since:
            return self.since.timestamp(), until
        span_s = self.span_s or default_s
        return until - span_s if span_s else min(0.0, until - 1), until


def query_of(request: web.Request, model: type[Query]) -> Query:
    try:
        return model.model_validate(dict(request.query))
    except ValidationError as error:
        raise InputError("; ".join(describe(error))) from None


async def body_of(request: web.Request) -> bytes:
    body = b""
    try:
        async with asyncio.timeout(_BODY_S):
            while max(len(body), request.content_length or 0) <= MAX_REQUEST_BYTES:
                if not (more := await request.content.read(MAX_REQUEST_BYTES)):
                    return body
                body += more
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Refusal(400, "the request's body is broken or did not arrive") from None
    raise Refusal(413, TOO_LARGE)


class Refusal(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def as_json(body: object, status: int = 200) -> web.Response:
    """Bytes are taken as encoded already."""
    encoded = body if isinstance(body, bytes) else encode(body)
    return web.Response(body=encoded, status=status, content_type="application/json")


def as_error(status: int, reason: str) -> web.Response:
    """In the shape of a command's response."""
    return as_json({"schema": 1, "status": "error", "error": reason}, status)


def as_download(content: bytes, name: str) -> web.Response:
    disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(body=content, content_type="application/octet-stream", headers=disposition)
