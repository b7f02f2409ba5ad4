"""Why messages do not get through, in words for the person who has to mend it."""

import os
import ssl

from daq.messages import Message
from daq.mqtt.client import NOT_AUTHORIZED, TOO_LARGE, UnwelcomeError, size
from daq.mqtt.courier import CUTS_OFF, HANGS_UP

CUT_SHORT = (
    "it hangs up as soon as the station subscribes or publishes; check its access rules (ACL)"
)
UNPROVEN = (
    "speaks only MQTT 3.1.1, and does not send the station's own `state` back, so nothing shows "
    "that it passes messages on. Let this login read and write {prefix}#"
)


def of_no_connection(error: BaseException) -> tuple[str, bool]:
    """Also whether it takes a person to mend it."""
    if isinstance(error, UnwelcomeError):
        if str(error) in (NOT_AUTHORIZED, "Bad user name or password"):
            return "it refused the login; check username and the password", True
        passing = str(error) in ("Server unavailable", "Server busy")
        return f"it refused the connection ({str(error).lower()})", not passing
    if isinstance(error, ssl.SSLCertVerificationError):
        why = error.verify_message.rstrip(".")
        return f"its certificate is not trusted ({why}); check ca_file and host", True
    if isinstance(error, ssl.SSLError) and "ALERT" in (error.reason or ""):
        why = error.reason.partition("ALERT_")[2].replace("_", " ").lower()
        return f"it refused TLS ({why}); check cert_file", True
    if isinstance(error, TimeoutError):
        return "it does not answer; check the port, and whether it expects TLS", False
    if isinstance(error, OSError) and error.errno and not isinstance(error, ssl.SSLError):
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror), False
    return str(error) or type(error).__name__, False


def of_refusal(message: Message, why: str, station: str, username: str | None) -> str:
    """What the broker does, as the rest of a sentence, and the likely cure."""
    topic, large = message.topic, f"{message.topic} of {size(message):,} bytes"
    if why == TOO_LARGE:
        return f"refuses {large} as too large. Raise its max_packet_size"
    if why == CUTS_OFF:
        return f"hangs up at {large}, probably as too large. Raise its limit"
    if why not in (NOT_AUTHORIZED, HANGS_UP):
        return f"refuses {topic} ({why.lower()})"
    who = f'the user "{username}"' if username else "a client with no username"
    verb = "hangs up at" if why == HANGS_UP else "denies"
    text = f"{verb} {topic}. Its access rules (ACL) must let {who} write there"
    if username and username != station and topic.startswith(f"mca/{station}/"):
        text += (
            f'; rules such as mca/%u/# need a username equal to the station\'s name, "{station}"'
        )
    return text
