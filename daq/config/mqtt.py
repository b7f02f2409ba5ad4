"""The `[mqtt]` table."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from daq.config.paths import ConfigPath
from daq.config.secrets import read_secret
from daq.driver import Options
from daq.errors import InputError

_FOR_THE_EMBEDDED_BROKER = {"embedded", "port", "commands", "keepalive_s"}


class MqttConfig(Options):
    embedded: bool = False
    """Run a broker inside the daemon, on loopback. The default when the table is missing."""
    host: str = Field("127.0.0.1", pattern=r"^[^\s/]+$")
    """The broker's name or address, with no scheme."""
    port: int | None = Field(None, ge=1, le=65535)
    """1883, or 8883 with TLS."""
    username: str | None = None
    """The user to log in as."""
    password_file: ConfigPath | None = None
    """A file that holds the password."""
    password_env: str | None = None
    """An environment variable that holds the password."""
    tls: bool = False
    """Encrypt, and verify the broker's certificate. Implied by `ca_file` and `cert_file`."""
    ca_file: ConfigPath | None = None
    """The authority to trust instead of the system's."""
    cert_file: ConfigPath | None = None
    """A client certificate."""
    key_file: ConfigPath | None = None
    """Its key, unless `cert_file` holds that too."""
    keepalive_s: int = Field(15, ge=1, le=3600)
    """The broker sends the last will after 1.5 times this much silence."""
    commands: bool = True
    """Obey requests that arrive over MQTT."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.embedded and (others := self.model_fields_set - _FOR_THE_EMBEDDED_BROKER):
            raise ValueError(f"the embedded broker takes no {', '.join(sorted(others))}")
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def encrypted(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    @property
    def broker_port(self) -> int:
        return self.port or (8883 if self.encrypted else 1883)

    def password(self) -> str | None:
        return read_secret("mqtt.password", self.password_file, self.password_env)

    def certificates(self) -> list[bytes]:
        """What the files hold now, so that a reload can tell that one was replaced."""
        paths = [self.ca_file, self.cert_file, self.key_file]
        if (
            self.encrypted
            and not self.ca_file
            and (system := ssl.get_default_verify_paths().cafile)
        ):
            paths.append(Path(system))
        try:
            return [path.read_bytes() for path in paths if path]
        except OSError as error:
            raise InputError(f"mqtt: cannot read {error.filename}: {error.strerror}") from None

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.encrypted:
            return None
        key, path = "ca_file", self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key, path = "cert_file", self.cert_file
                # An empty passphrase fails on an encrypted key, where none would prompt for one.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise InputError(f"mqtt.{key}: cannot use {path}: {error.strerror}") from None
        return context
