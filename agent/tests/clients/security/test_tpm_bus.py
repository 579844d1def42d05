"""What passes between the agent and a TPM, and what it takes to use a key there."""

import random
import select
import socket
import socketserver
import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from harness.agent import ServedAgent
from harness.devices import Tpm, assert_signs
from harness.pki import der_children
from harness.processes import run
from security.stored_forms import data_key_id, open_secret, unseal

PARENT = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt"
WRAP_CONTEXT = "keyward data key"


class Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.target)) as tpm:
            other = {self.request: tpm, tpm: self.request}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                self.server.traffic += data
                other[ready].sendall(data)


@contextmanager
def tapped(tpm, traffic):
    """Yields a TCTI that leads to `tpm`, and adds what passes to `traffic`."""
    with ExitStack() as stack:
        relays = []
        # The control channel is always at the port after the one for commands.
        while len(relays) < 2:
            port, relays = random.randrange(10000, 30000, 2), []
            for offset in (0, 1):
                try:
                    relay = socketserver.ThreadingTCPServer(("127.0.0.1", port + offset), Relay)
                except OSError:
                    break
                relay.target, relay.traffic = tpm.port + offset, traffic
                relays.append(stack.enter_context(relay))
        for relay in relays:
            threading.Thread(target=relay.serve_forever, args=(0.02,)).start()
            stack.callback(relay.shutdown)
        yield f"swtpm:host=127.0.0.1,port={port}"


@pytest.fixture(scope="module")
def used(module_scratch):
    """A TPM with which an agent, now stopped, has signed, wrapped and unwrapped."""
    traffic = bytearray()
    with Tpm(module_scratch / "tpm") as tpm:
        with tapped(tpm, traffic) as tcti:
            tables = f'[devices.tpm]\ntpm = "{tcti}"\n[key_cache]\nseconds = 0'
            with ServedAgent(module_scratch / "agent", tables) as agent:
                agent.cli("ca", "create", "Root")
                assert_signs(agent, "Root")
                agent.cli("secret", "put", "prize", input="the-secret-value")
                assert agent.cli("secret", "get", "prize").stdout == "the-secret-value"
        yield SimpleNamespace(tpm=tpm, agent=agent, traffic=bytes(traffic))


def parts(blob):
    """The public area, the encrypted private area and the key's password."""
    return [one[2 + (one[1] & 127 if one[1] > 127 else 0) :] for one in der_children(blob)]


def load(tpm, public, private):
    """Leaves the key in `key.ctx`."""
    for name, area in (("key.pub", public), ("key.priv", private)):
        (tpm.root / name).write_bytes(len(area).to_bytes(2, "big") + area)
    for command in (
        ("createprimary", "-G", "ecc256:null:aes128cfb", "-a", PARENT, "-c", "parent.ctx"),
        ("load", "-C", "parent.ctx", "-u", "key.pub", "-r", "key.priv", "-c", "key.ctx"),
    ):
        tpm.tool(*command)
        tpm.tool("flushcontext", "-t")


def test_a_key_seen_on_the_bus_signs_only_with_the_password_in_the_database(used):
    [blob] = used.agent.stored.query(
        "SELECT blob FROM device_keys JOIN authorities ON device_key_id = device_keys.id"
    )
    public, private, password = parts(blob)
    assert public in used.traffic
    assert password not in used.traffic

    load(used.tpm, public, private)
    sign = ("tpm2_sign", "--tcti", used.tpm.tcti, "-c", "key.ctx", "-o", "signature", "key.pub")
    assert "authorization failure" in run(*sign, cwd=used.tpm.root, check=False).stderr
    used.tpm.tool("flushcontext", "-t")
    run(*sign, "-p", f"hex:{password.hex()}", cwd=used.tpm.root)
    used.tpm.tool("flushcontext", "-t")


def test_what_opens_a_secret_is_not_on_the_bus_but_the_database_and_the_tpm_give_it(used):
    agent, tpm = used.agent, used.tpm
    [wrapped], [blob] = (
        agent.stored.query(
            f"SELECT {column} FROM data_keys d JOIN wrapping_key_versions v USING (key_id)"
            " JOIN device_keys k ON k.id = v.device_key_id WHERE d.id = ?",
            data_key_id(agent, "prize"),
        )
        for column in ("wrapped", "blob")
    )
    public, private, password = parts(blob)
    salt, sealed = wrapped[1:33], wrapped[33:]
    load(tpm, public, private)
    (tpm.root / "input").write_bytes(WRAP_CONTEXT.encode() + salt)
    tpm.tool("hmac", "-c", "key.ctx", "-p", f"hex:{password.hex()}", "-o", "derived", "input")
    tpm.tool("flushcontext", "-t")
    derived = (tpm.root / "derived").read_bytes()
    data_key = unseal(derived, sealed, WRAP_CONTEXT)
    assert open_secret(agent, "prize", data_key) == "the-secret-value"

    assert public in used.traffic
    for hidden in (password, derived, data_key, b"the-secret-value"):
        assert hidden not in used.traffic
