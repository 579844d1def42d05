"""How `serve`, `update` and `--cache-dir` keep credentials."""

import configparser
import http.client
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from credential_helper.support import Identity, Mock, running, serving
from harness.processes import wait_for

TOKEN_PATH = "/latest/api/token"
ROLES = "/latest/meta-data/iam/security-credentials/"
ROLE = "web+a=b"
TOKEN = "x-aws-ec2-metadata-token"
TTL = "x-aws-ec2-metadata-token-ttl-seconds"
LINES = "aws_access_key_id = KEY1\naws_secret_access_key = secret1\naws_session_token = token1\n"


class Imds:
    def __init__(self, port):
        self.port = port
        self.token = self.call("PUT", TOKEN_PATH, {})[1]

    def call(self, method, path, headers=None):
        """The status, body and TTL header. Without `headers`, a valid token is sent."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(
                method, path, headers={TOKEN: self.token} if headers is None else headers
            )
            reply = connection.getresponse()
            return reply.status, reply.read().decode(), reply.getheader(TTL)

    def key_id(self):
        """None if an error is served."""
        status, body, _ = self.call("GET", ROLES + ROLE)
        return json.loads(body)["AccessKeyId"] if status == 200 else None


@contextmanager
def served(mock, identity):
    with serving(mock.home, *mock.flags, *identity.flags) as port:
        yield Imds(port)


@pytest.fixture(scope="module")
def imds(module_scratch):
    with Mock(module_scratch) as mock, served(mock, Identity(module_scratch)) as imds:
        yield imds


@pytest.mark.parametrize("slash", ["", "/"])
def test_serve_gives_a_token_the_role_and_credentials(imds, slash):
    status, token, ttl = imds.call("PUT", TOKEN_PATH + slash, {TTL: "600"})
    assert (status, len(token), ttl) == (200, 100, "600")
    status, role, ttl = imds.call("GET", ROLES[:-1] + slash, {TOKEN: token})
    assert (status, role) == (200, ROLE)
    assert 0 < int(ttl) <= 600
    status, body, ttl = imds.call("GET", ROLES + ROLE + slash, {TOKEN: token})
    assert (status, body[-1], ttl) == (200, "\n", None)
    shown = json.loads(body)
    assert " ".join(shown) == "AccessKeyId SecretAccessKey Token Code Type Expiration LastUpdated"
    assert list(shown.values())[:5] == ["KEY1", "secret1", "token1", "Success", "AWS-HMAC"]


@pytest.mark.parametrize(
    ("method", "path", "headers", "status", "text"),
    [
        *(("PUT", TOKEN_PATH, {TTL: ttl}, 400, "invalid token TTL") for ttl in ("0", "21601", "x")),
        ("PUT", TOKEN_PATH, {"X-Forwarded-For": "127.0.0.1"}, 400, "proxy"),
        ("PUT", TOKEN_PATH, {"Origin": "http://localhost"}, 400, "browser"),
        ("GET", TOKEN_PATH, None, 405, ""),
        ("POST", ROLES + ROLE, None, 405, ""),
        ("GET", ROLES, {}, 401, "no token provided"),
        ("GET", ROLES + ROLE, {}, 401, "no token provided"),
        ("GET", ROLES + ROLE, {TOKEN: "x" * 100}, 401, "invalid token provided"),
        ("GET", ROLES + "another", None, 404, ""),
        ("GET", "/latest/meta-data/instance-id", None, 404, ""),
    ],
)
def test_serve_refuses(imds, method, path, headers, status, text):
    actual, body, _ = imds.call(method, path, headers)
    assert actual == status
    assert text in body
    assert "secret1" not in body


def test_a_token_expires(imds):
    headers = {TOKEN: imds.call("PUT", TOKEN_PATH, {TTL: "1"})[1]}
    wait_for(lambda: imds.call("GET", ROLES, headers)[0] == 401, "the token's end")


def test_serve_caches_until_the_certificate_is_renewed(mock, identity):
    with served(mock, identity) as imds:
        assert {imds.key_id() for _ in range(5)} == {"KEY1"}
        assert len(mock.requests) == 1
        identity.renew()
        wait_for(lambda: imds.key_id() == "KEY2", "new credentials")
    assert mock.requests[1].leaf == identity.certificate


def test_parallel_callers_share_one_refresh_and_are_served_meanwhile(mock, identity):
    mock.lifetime = 500
    with served(mock, identity) as imds, ThreadPoolExecutor(8) as pool:
        mock.lifetime = 3600
        mock.gate.clear()
        wait_for(lambda: imds.key_id() and len(mock.requests) > 1, "a refresh")
        assert set(pool.map(Imds.key_id, [imds] * 8)) == {"KEY1"}
        mock.gate.set()
        wait_for(lambda: set(pool.map(Imds.key_id, [imds] * 8)) == {"KEY2"}, "new credentials")
    assert len(mock.requests) == 2


def test_valid_credentials_outlast_a_failed_refresh(mock, identity):
    mock.lifetime = 500
    with served(mock, identity) as imds:
        mock.refusal = "Not now"

        def has_failed():
            assert imds.key_id() == "KEY1"
            return "Not now" in (mock.home / "helper.log").read_text()

        wait_for(has_failed, "a failed refresh")
        assert imds.key_id() == "KEY1"


@pytest.mark.parametrize("first_refusal", [None, "Not now"], ids=["expired", "never had any"])
def test_an_error_is_served_while_no_credentials_are_valid(mock, identity, first_refusal):
    mock.lifetime, mock.refusal = 2, first_refusal
    with served(mock, identity) as imds:
        mock.refusal = "Not now"
        wait_for(lambda: "Not now" in imds.call("GET", ROLES + ROLE)[1], "the reason")
        assert imds.call("GET", ROLES + ROLE)[0] == 503
        mock.lifetime, mock.refusal = 3600, None
        assert wait_for(imds.key_id, "recovery") != "KEY1"


def update(mock, identity, path, *more):
    env = {"AWS_SHARED_CREDENTIALS_FILE": str(path)}
    mock.run(*identity.flags, "--once", *more, command="update", env=env)


def mode(path):
    return path.stat().st_mode & 0o777


def test_update_makes_a_private_file_in_the_home_directory(mock, identity, scratch):
    update(mock, identity, "")
    path = scratch / ".aws/credentials"
    assert path.read_text() == f"[default]\n{LINES}\n"
    assert (mode(path.parent), mode(path)) == (0o700, 0o600)


def test_update_replaces_the_file_in_one_step_and_follows_a_link(mock, identity, scratch):
    path, link = scratch / "aws/credentials", scratch / "link"
    path.parent.mkdir()
    path.write_text("# old\n")
    path.chmod(0o644)
    link.symlink_to(path)
    with path.open() as earlier_reader:
        update(mock, identity, link)
        assert earlier_reader.read() == "# old\n"
    assert LINES in path.read_text()
    assert (mode(path), link.is_symlink(), list(path.parent.iterdir())) == (0o600, True, [path])


STALE = LINES.replace("1", "0")
EDITS = {
    "last line": (f"[default]\n{STALE}region = x", f"[default]\n{LINES}region = x\n"),
    "comments": (
        f"# a\n[default] ; b\n# c\n{STALE}; d\n",
        f"# a\n[default] ; b\n# c\n{LINES}; d\n",
    ),
    "new section": (f"[default2]\n{STALE}", f"[default2]\n{STALE}[default]\n{LINES}\n"),
    "later section": (f"[default]\n[b]\n{STALE}", f"[default]\n{LINES}[b]\n{STALE}"),
    "some lines": ("[default]\naws_access_key_id=old\nx = y\n", f"[default]\n{LINES}x = y\n"),
}


@pytest.mark.parametrize("end", ["\n", "\r\n"], ids=["LF", "CRLF"])
@pytest.mark.parametrize("case", EDITS)
def test_update_keeps_every_other_line(mock, identity, scratch, case, end):
    before, after = (text.replace("\n", end).encode() for text in EDITS[case])
    path = scratch / "credentials"
    path.write_bytes(before)
    update(mock, identity, path)
    assert path.read_bytes() == after


def test_a_refused_update_leaves_the_file_alone(mock, identity, scratch):
    path, mock.refusal = scratch / "credentials", "Not now"
    path.write_text(f"[default]\n{STALE}")
    env = {"AWS_SHARED_CREDENTIALS_FILE": str(path)}
    assert "Not now" in mock.failure(*identity.flags, "--once", command="update", env=env)
    assert path.read_text() == f"[default]\n{STALE}"


def test_concurrent_updates_keep_each_others_profiles(mock, identity, scratch):
    path, names = scratch / "credentials", [f"p{number}" for number in range(8)]
    mock.gate.clear()
    with ThreadPoolExecutor(8) as pool:
        runs = pool.map(lambda name: update(mock, identity, path, "--profile", name), names)
        wait_for(lambda: len(mock.requests) == 8, "every request")
        mock.gate.set()
        list(runs)
    written = configparser.ConfigParser()
    written.read(path)
    assert len({written[name]["aws_access_key_id"] for name in names}) == 8


def test_a_running_update_picks_up_a_renewed_certificate(mock, identity, scratch):
    path, arguments = scratch / "credentials", ("update", *mock.flags, *identity.flags)
    env = {"AWS_SHARED_CREDENTIALS_FILE": str(path)}
    with running(scratch, *arguments, until="Credentials will be refreshed at", env=env):
        identity.renew()
        wait_for(lambda: "KEY2" in path.read_text(), "new credentials")
    assert mock.requests[1].leaf == identity.certificate


@pytest.fixture
def cached(identity, scratch):
    return (*identity.flags, "--cache-dir", scratch / "cache")


def test_nothing_is_cached_without_a_cache_dir(mock, identity):
    assert [mock.key_id(*identity.flags) for _ in range(2)] == ["KEY1", "KEY2"]


def test_parallel_runs_share_one_session_through_a_private_cache(mock, cached, scratch):
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda _: mock.key_id(*cached), range(6))) == {"KEY1"}
    [entry] = (scratch / "cache").iterdir()
    assert (len(mock.requests), mode(entry.parent), mode(entry)) == (1, 0o700, 0o600)


def test_the_cache_tells_roles_and_certificates_apart(mock, identity, cached):
    other = ("--role-arn", "arn:aws:iam::111122223333:role/other")
    assert [mock.key_id(*cached, *more) for more in ((), other, ())] == ["KEY1", "KEY2", "KEY1"]
    identity.renew()
    assert mock.key_id(*cached) == "KEY3"


def test_cached_credentials_near_their_end_are_replaced_or_else_kept(mock, cached):
    mock.lifetime = 600
    assert [mock.key_id(*cached) for _ in range(2)] == ["KEY1", "KEY2"]
    mock.refusal = "Not now"
    assert mock.key_id(*cached) == "KEY2"


def test_expired_or_damaged_cache_entries_are_not_used(mock, cached, scratch):
    mock.lifetime = -1
    mock.run(*cached)
    mock.refusal = "Not now"
    assert "Not now" in mock.failure(*cached)
    [entry] = (scratch / "cache").iterdir()
    entry.write_text("{")
    mock.lifetime, mock.refusal = 3600, None
    assert mock.key_id(*cached) == "KEY3"


def test_a_cache_that_others_can_write_is_refused(mock, cached, scratch):
    (scratch / "cache").mkdir()
    (scratch / "cache").chmod(0o777)
    assert "writable by no other" in mock.failure(*cached)
