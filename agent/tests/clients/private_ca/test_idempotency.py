"""A repeated token makes nothing new. The core's own tests cover for whom, and for how long."""

from concurrent.futures import ThreadPoolExecutor

from harness import pki
from harness.agent import DevAgent
from harness.errors import refused
from harness.pki import Ca
from harness.processes import wait_for


def test_a_repeat_gets_the_first_certificate(token_agent):
    ca, token = Ca(token_agent).activate(), {"IdempotencyToken": "t" * 36}
    first = ca.request(**token)
    assert ca.request(Validity=pki.days(1), **token) == first
    assert ca.request(IdempotencyToken="another") != first


def test_a_creation_token_belongs_to_one_region(token_agent):
    first = Ca(token_agent, IdempotencyToken="create")
    assert Ca(token_agent, IdempotencyToken="create").arn == first.arn
    assert Ca(token_agent, region="eu-west-1", IdempotencyToken="create").id != first.id


def test_a_refused_request_does_not_use_up_its_token(token_agent):
    ca = Ca(token_agent).activate()
    with refused("MalformedCSRException"):
        ca.request(b"nonsense", IdempotencyToken="retry")
    pki.assert_verifies(ca.issue(IdempotencyToken="retry"))


def test_concurrent_twins_get_one_certificate(token_agent):
    ca = Ca(token_agent).activate()
    with ThreadPoolExecutor(8) as pool:
        issued = list(pool.map(lambda _: ca.issue(IdempotencyToken="twin"), range(16)))
    assert issued == [issued[0]] * 16
    # The other is the root's own.
    assert len(token_agent.cli_json("cert", "list", "--ca", ca.arn)) == 2


def test_concurrent_twins_get_one_ca_and_leave_one_key(scratch):
    def objects():
        return len(list(agent.dir.glob("softhsm/tokens/*/*.object")))

    def create(_):
        request = pki.creation(IdempotencyToken="twin")
        return client.create_certificate_authority(**request)["CertificateAuthorityArn"]

    with DevAgent(scratch) as agent:
        client, before = agent.client("acm-pca", region="eu-west-1"), objects()
        Ca(agent)
        per_key = objects() - before
        with ThreadPoolExecutor(8) as pool:
            arns = set(pool.map(create, range(8)))
        listed = client.list_certificate_authorities()["CertificateAuthorities"]
        assert [ca["Arn"] for ca in listed] == list(arns)
        assert len(arns) == 1
        wait_for(lambda: objects() == before + 2 * per_key, "the spare keys' destruction", 20)
