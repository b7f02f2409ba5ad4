"""Who may ask: the right Host, the same Origin and, where one is set, the token."""

import hashlib
import hmac
import socket
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import parse_qs

from aiohttp import web
from aiohttp.typedefs import Handler

from daq.config.web import WebConfig, is_loopback
from daq.web.requests import Refusal, as_error, body_of

_LOGIN_PAGE = Path(__file__).with_name("static") / "login.html"
_COOKIE_S = 365 * 86400


class Guard:
    def __init__(self, config: WebConfig) -> None:
        self._token = config.token()
        self._private = is_loopback(config.host)
        self._names = {config.host, *config.allowed_hosts}
        if not self._private:
            own = socket.gethostname().lower()
            short = own.partition(".")[0]
            self._names |= {own, short, f"{short}.local"}
        # Browsers share cookies between the ports of a host.
        self._cookie = f"mca-daq-{config.port}"
        self._session = hmac.new(
            (self._token or "").encode(), b"cookie", hashlib.sha256
        ).hexdigest()

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._check_host(request.headers.get("Host", ""))
        _check_origin(request)
        if self._token is None:
            return await handler(request)
        if request.path == "/" and (request.method == "POST" or "token" in request.query):
            return await self._log_in(request, self._token)
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        by_header = scheme.lower() == "bearer" and _same(bearer.strip(), self._token)
        if by_header or _same(request.cookies.get(self._cookie, ""), self._session):
            return await handler(request)
        if request.path == "/":
            return _login_page(wrong=False)
        return _challenge(as_error(401, "send the token as 'Authorization: Bearer TOKEN'"))

    def _check_host(self, header: str) -> None:
        """A page can point its own name at this machine, but not one of ours or an address."""
        name, colon, port = header.lower().rpartition(":")
        name = (name if colon and port.isdigit() else header.lower()).strip("[]").removesuffix(".")
        if not (
            is_loopback(name) or name in self._names or (not self._private and _is_address(name))
        ):
            raise Refusal(403, "unknown Host; if the name is yours, add it to web.allowed_hosts")

    async def _log_in(self, request: web.Request, token: str) -> web.Response:
        if request.method == "POST":
            form = parse_qs((await body_of(request)).decode(errors="replace"))
            offered = form.get("token", [""])[0]
        else:
            offered = request.query["token"]
        if not _same(offered.strip(), token):
            return _login_page(wrong=True)
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(
            self._cookie, self._session, max_age=_COOKIE_S, httponly=True, samesite="Lax"
        )
        return response


def _check_origin(request: web.Request) -> None:
    headers, host = request.headers, request.headers.get("Host", "").lower()
    origin = headers.get("Origin")
    foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    # An image or a script on another page sends no Origin. A link from there may be followed.
    embedded = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and (
        request.method != "GET" or headers.get("Sec-Fetch-Dest") != "document"
    )
    if foreign or embedded:
        raise Refusal(403, "a request from another origin; a proxy must pass Host on unchanged")


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


def _same(offered: str, secret: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), secret.encode())


def _login_page(wrong: bool) -> web.Response:
    page = _LOGIN_PAGE.read_text(encoding="utf-8")
    page = page.replace(" hidden>", ">") if wrong else page
    return _challenge(web.Response(status=401, text=page, content_type="text/html"))


def _challenge(response: web.Response) -> web.Response:
    response.headers["WWW-Authenticate"] = 'Bearer realm="mca-daq"'
    return response
