"""How answers and refusals are put."""

from aiohttp import web

from daq.messages import encode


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
