import signal
import socket

import aiohttp
import pytest

from daq.config import load
from daq.errors import InputError
from tests.lab import simulated, write_config
from tests.web.client import daemon_with_web

TOKEN = "correct-horse-battery"
JSON = {"Content-Type": "application/json"}
PATHS = "/", "/healthz", "/metrics", "/api/status", "/api/live", "/static/main.js"


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "localhost.other.example"},
        {"Host": "127.0.0.1.other.example:8080"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
    ],
    ids=str,
)
def test_another_page_can_neither_read_nor_command(lab, headers):
    assert {lab.ask(path, headers).status for path in PATHS} == {403}
    assert lab.ask("/api/commands/pause", headers | JSON, '{"detector": "nai"}').status == 403
    assert lab.get("/api/detectors/nai")["state"] == "acquiring"


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "localhost:9000", "Origin": "http://localhost:9000"},
        {"Host": "[::1]:9000"},
        {"Host": "[::1]"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"},
    ],
    ids=str,
)
def test_a_tunnel_and_a_followed_link_are_served(lab, headers):
    reply = lab.ask("/", headers)
    assert reply.status == 200
    assert "frame-ancestors 'none'" in reply.headers["Content-Security-Policy"]


async def test_another_page_cannot_open_the_live_feed(lab):
    async with aiohttp.ClientSession() as client:
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect(f"{lab.url}api/live", origin="http://other.example")


def test_what_a_form_can_send_is_no_command(lab):
    assert lab.ask("/api/commands/status", {"Content-Type": "text/plain"}, "{}").status == 415


@pytest.mark.parametrize("chunked", [False, True])
def test_a_request_over_the_limit_is_refused_by_name(lab, chunked):
    def reply(size):
        body = b"{}".ljust(size)
        return lab.ask("/api/commands/status", JSON, iter([body]) if chunked else body)

    assert reply(65536).status == 200
    for size in (65537, 500_000):
        assert (reply(size).status, "64 kB" in reply(size).json["error"]) == (413, True)


@pytest.mark.parametrize("junk", [b"\x16\x03\x01junk\r\n\r\n", b"GET /" + b"a" * 20_000])
def test_junk_is_refused_and_not_logged(lab, junk):
    with socket.create_connection(("127.0.0.1", lab.port)) as connection:
        connection.sendall(junk)
        assert b" 400 " in connection.recv(100)
    assert "Traceback" not in lab.daemon.output


def test_a_token_locks_every_path_until_a_reload_replaces_it(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    settings = (
        'host = "0.0.0.0"\ntoken_file = "token"\nallowed_hosts = ["Daq.example"]\ncommands = false'
    )
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    with daemon_with_web(tmp_path, simulated(), settings) as web:
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer \xe9"}):
            assert {web.ask(path, headers).status for path in PATHS} == {401}
        assert web.ask("/api/commands/pause", JSON, "{}").status == 401
        hosts = "daq.example", "192.0.2.7:8080", "other.example"
        assert [web.ask("/healthz", bearer | {"Host": h}).status for h in hosts] == [200, 200, 403]
        assert "turned off" in web.ask("/api/commands/pause", bearer | JSON, "{}").json["error"]
        for verb in ("calibrate", "follow", "unfollow", "limits", "note", "reload"):
            path = f"/api/commands/{verb}"
            assert [web.ask(path, each, "{}").status for each in (JSON, bearer | JSON)] == [
                401,
                403,
            ]
        assert {web.ask(f"/api/detectors/nai/{to}").status for to in ("counts", "report.pdf")} == {
            401
        }

        assert web.ask("/", body="token=wrong").status == 401
        cookie = web.ask("/", body=f"token={TOKEN}").headers["Set-Cookie"]
        assert web.ask(f"/?token={TOKEN}").headers["Set-Cookie"] == cookie
        assert ("HttpOnly" in cookie, TOKEN in cookie) == (True, False)
        session = {"Cookie": cookie.partition(";")[0]}
        assert web.ask("/api/status", session).status == 200

        (tmp_path / "token").write_text("another-token")
        web.daemon.process.send_signal(signal.SIGHUP)
        web.daemon.says("reloaded")
        assert [web.ask("/healthz", old).status for old in (session, bearer)] == [401, 401]
        assert web.ask("/healthz", {"Authorization": "Bearer another-token"}).status == 200
        assert TOKEN not in web.daemon.output


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('[web]\nhost = "0.0.0.0"', "needs a token"),
        ('[web]\nhost = ""', "a name or an address"),
        ('[web]\nhost = "localhost:80"', "no scheme or port"),
        ('[web]\ntoken_file = "secret"', "8 or more"),
        ('[web]\ntoken_env = "NO_SUCH_VARIABLE"', "is not set"),
        ("[webhook]", "give one of"),
        ('[webhook]\nurl = "ftp://s3cret"', "starts with http"),
        ('[webhook]\nurl_file = "secret"', "starts with http"),
    ],
)
def test_a_bad_table_is_refused_without_its_secret(tmp_path, table, words):
    (tmp_path / "secret").write_text("s3cret")
    with pytest.raises(InputError, match=words) as error:
        load(write_config(tmp_path, 1, f"{table}\n{simulated()}")).secrets()
    assert "s3cret" not in str(error.value)
