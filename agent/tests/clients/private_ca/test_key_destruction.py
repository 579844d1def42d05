"""A restore window ends with the CA's key gone from the device and from the disk."""

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.pki import Ca
from harness.processes import wait_for


def deleted(ca):
    return ca.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7)


def assert_gone(ca):
    for operation in ("describe_certificate_authority", "restore_certificate_authority"):
        with refused("ResourceNotFoundException"):
            ca.call(operation)
    listed = ca.client.list_certificate_authorities()["CertificateAuthorities"]
    assert ca.arn not in [other["Arn"] for other in listed]


def test_a_ca_restored_late_in_its_window_still_signs(own_agent):
    ca = deleted(Ca(own_agent).activate())
    own_agent.advance_clock(7 * DAY - 3600)
    own_agent.crash_and_restart()
    ca.call("restore_certificate_authority")
    own_agent.advance_clock(DAY)
    issued = pki.load(ca.update(Status="ACTIVE").issue()["Certificate"])
    own = pki.load(ca.certificate())
    issued.verify_directly_issued_by(own)
    assert issued.issuer == own.subject


def test_a_second_deletion_does_not_move_the_window(token_agent):
    ca = deleted(Ca(token_agent).activate())
    until = ca.describe()["RestorableUntil"]
    assert ca.delete(PermanentDeletionTimeInDays=30).describe()["RestorableUntil"] == until


def test_the_end_of_the_window_removes_the_key_from_the_token(scratch):
    def objects():
        return set(agent.dir.glob("softhsm/tokens/*/*.object"))

    with DevAgent(scratch) as agent:
        neighbour = Ca(agent).activate()
        before = objects()
        ca = Ca(agent, **pki.with_crl()).activate()
        ca.revoke(ca.issue())
        keys = objects() - before
        assert keys
        deleted(ca)
        assert keys <= objects()

        agent.advance_clock(7 * DAY + 1)

        assert_gone(ca)
        wait_for(lambda: not keys & objects(), "the key's destruction")
        assert before <= objects()
        issued = pki.load(neighbour.issue()["Certificate"])
        issued.verify_directly_issued_by(pki.load(neighbour.certificate()))


def test_a_window_that_ends_while_the_agent_is_down_erases_the_tpm_blob(scratch):
    with DevAgent(scratch, "swtpm") as agent:
        ca = Ca(agent).activate()
        [blob] = agent.stored.query(
            "SELECT blob FROM device_keys JOIN authorities ON device_key_id = device_keys.id"
            " WHERE authorities.id = ?",
            ca.id,
        )
        deleted(ca)
        assert blob in agent.stored.content()

        agent.kill()
        agent.advance_clock(7 * DAY + 1)
        agent.start()

        assert_gone(ca)
        wait_for(lambda: blob not in agent.stored.content(), "the blob's erasure", seconds=20)
