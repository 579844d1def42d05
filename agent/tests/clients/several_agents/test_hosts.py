"""A host is one host to all the agents behind its address."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from harness import pki
from harness.errors import refused
from harness.processes import wait_for
from hosts.fleet import Relay, Site, as_session, join_request, race, signed_renewal, tls_table
from several_agents.fleet import Fleet

pytestmark = pytest.mark.own_database


@pytest.fixture(scope="module")
def balancer():
    with Relay() as relay:
        yield relay


@pytest.fixture(scope="module")
def agents(server, module_scratch, balancer):
    with ExitStack() as stack:
        tls = tls_table(module_scratch, pki.OutsideCa(), balancer.url)
        agents = Fleet(module_scratch, server.create_database(), stack).add(3, tls)
        balancer.agent = agents[1]
        yield agents


@pytest.fixture(scope="module")
def site(agents):
    return Site(agents[0])


def test_of_uses_at_the_same_moment_on_several_agents_one_wins(site, agents):
    for _ in range(5):
        name = site.host().name
        invitation = site.invite(name)
        outcomes = race(agents * 2, [join_request(invitation) for _ in range(6)])
        assert sorted(status for status, _ in outcomes) == [200, *[400] * 5], outcomes
        assert all("has been used" in r["message"] for status, r in outcomes if status == 400)
        assert len(site.certificates(name)) == 1


def test_one_key_gets_the_same_certificate_from_every_agent(site, agents):
    name = site.host().name
    outcomes = race(agents, [join_request(site.invite(name))] * 3)
    assert [status for status, _ in outcomes] == [200] * 3, outcomes
    assert len({reply["Certificate"] for _, reply in outcomes}) == 1
    assert len(site.certificates(name)) == 1


def test_a_revocation_holds_on_every_agent_at_once(site, agents, balancer):
    host, serials, sessions = site.joined(), set(), []
    for balancer.agent in agents:
        serials.add(host.certificate().serial_number)
        sessions.append(host.session())
        serials.add(int(host.renew("--force")["Serial"], 16))
    clients = [as_session(agent, session) for agent in agents for session in sessions]
    for client in clients:
        client.get_secret_value(SecretId="mine")

    agents[0].cli("host", "revoke", host.name)
    for client in clients:
        with refused("InvalidClientTokenId"):
            client.get_secret_value(SecretId="mine")
    for balancer.agent in agents:
        assert "revoked" in host.renew_error()
        assert "AccessDeniedException" in host.session_error()
    wait_for(lambda: serials <= {entry.serial_number for entry in site.ca.crl()}, "the CRL")


def test_no_renewal_slips_past_a_revocation_on_another_agent(site, agents):
    host, under_way = site.joined(), threading.Event()
    identity = [(host.dir / name).read_text() for name in ("certificate.pem", "key.pem")]

    def renew_until_refused(agent):
        while signed_renewal(agent, *identity)[0] == 200:
            under_way.set()

    with ThreadPoolExecutor(2) as pool:
        renewers = pool.map(renew_until_refused, agents[1:])
        assert under_way.wait(60)
        site.call("Keyward.RevokeHost", {"Name": host.name})
        list(renewers)
    assert {record["Status"] for record in site.certificates(host.name)} == {"REVOKED"}
