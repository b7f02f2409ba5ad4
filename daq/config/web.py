"""The `[web]`, `[webhook]` and `[home_assistant]` tables."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from daq.config.paths import ConfigPath
from daq.config.secrets import read_secret
from daq.driver import Options
from daq.errors import InputError

_SHORTEST_TOKEN = 8
_NOT_A_URL = "must be a URL that starts with http:// or https://"


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _checked_host(host: str) -> str:
    try:
        return str(ip_address(host))
    except ValueError:
        if re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", host, re.ASCII):
            return host.lower()
    raise ValueError('should be a name or an address, with no scheme or port, such as "0.0.0.0"')


def _is_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        (parts.hostname or "").encode("idna")
        plain = text.isprintable() and " " not in text
        return (
            plain and parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        )
    except ValueError:
        return False


def _read_token(table: str, file: Path | None, variable: str | None, least: int) -> str | None:
    token = read_secret(f"{table}.token", file, variable)
    if token is None:
        return None
    if not re.fullmatch(rf"[!-~]{{{least},4000}}", token := token.strip()):
        raise InputError(
            f"{table}.token_{'file' if file else 'env'}: a token is one word of {least} or more "
            "ASCII characters; `openssl rand -hex 16` makes one"
        )
    return token


Host = Annotated[str, AfterValidator(_checked_host)]


class _WithToken(Options):
    token_file: ConfigPath | None = None
    """A file that holds the bearer token."""
    token_env: str | None = None
    """An environment variable that holds the bearer token."""

    @model_validator(mode="after")
    def _has_one_token(self) -> Self:
        if self.token_file and self.token_env:
            raise ValueError("give token_file or token_env, not both")
        return self


class WebConfig(_WithToken):
    host: Host = "127.0.0.1"
    """The address to listen on. Any but loopback needs a token."""
    port: int = Field(default=8080, ge=1, le=65535)
    """The port of the dashboard, the API and the metrics."""
    allowed_hosts: tuple[Host, ...] = ()
    """Further names by which browsers reach it, such as a proxy's."""
    commands: bool = True
    """Obey commands that arrive over HTTP. With false, the dashboard only shows."""

    @model_validator(mode="after")
    def _is_private_or_locked(self) -> Self:
        if not is_loopback(self.host) and not (self.token_file or self.token_env):
            raise ValueError(
                f"other machines can reach {self.host}, so it needs a token: "
                "give token_file or token_env"
            )
        return self

    def token(self) -> str | None:
        return _read_token("web", self.token_file, self.token_env, _SHORTEST_TOKEN)


class WebhookConfig(_WithToken):
    url: str | None = Field(default=None, repr=False)
    """Where to POST each change of an alarm."""
    url_file: ConfigPath | None = None
    """A file that holds the URL, where that is a secret."""
    url_env: str | None = None
    """An environment variable that holds the URL."""
    format: Literal["json", "text"] = "json"
    """The alarm's fields, or its sentence alone."""

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: str | None) -> str | None:
        if url is not None and not _is_url(url):
            raise ValueError(_NOT_A_URL)
        return url

    @model_validator(mode="after")
    def _has_one_url(self) -> Self:
        if [self.url, self.url_file, self.url_env].count(None) != 2:
            raise ValueError("give one of url, url_file and url_env")
        return self

    def target(self) -> tuple[str, str | None]:
        """The URL and the token. Neither may appear in a log or an error."""
        url = (self.url or read_secret("webhook.url", self.url_file, self.url_env) or "").strip()
        if not _is_url(url):
            raise InputError(
                f"webhook.url_{'file' if self.url_file else 'env'}: what it holds {_NOT_A_URL}"
            )
        token = _read_token("webhook", self.token_file, self.token_env, 1)
        if token and "@" in urlsplit(url).netloc:
            raise InputError("webhook: give a login in the URL or a token, not both")
        return url, token


class HomeAssistantConfig(Options):
    enabled: bool = True
    """Announce each detector as a device."""
    prefix: str = Field(default="homeassistant", pattern=r"^[\w-]+(/[\w-]+)*$", max_length=200)
    """Home Assistant's discovery prefix."""
