"""`kill -9` at random moments. KEYWARD_CRASH_ROUNDS sets how often, on each device."""

import os
import random
import time
from contextlib import ExitStack

import pytest

from harness.agent import ServedAgent
from harness.devices import Token, Tpm
from harness.load import Load
from harness.pki import ROOT_TEMPLATE, Ca, days, template, with_crl
from harness.processes import wait_for
from harness.raw import Raw

ROUNDS = int(os.environ.get("KEYWARD_CRASH_ROUNDS", "20"))
# Each key rotation re-wraps everything, so a long run starts afresh now and then.
ROUNDS_PER_DIRECTORY = 50
DIRECTORIES = range(0, ROUNDS, ROUNDS_PER_DIRECTORY)
UNSETTLED = """SELECT id FROM device_keys WHERE state <> 'live'
    UNION SELECT key_id FROM wrapping_key_versions GROUP BY key_id HAVING count(*) > 1"""
OWNED = """SELECT device_key_id FROM authorities UNION SELECT device_key_id FROM audit_keys
    UNION SELECT device_key_id FROM wrapping_key_versions"""


@pytest.mark.parametrize("first_round", DIRECTORIES)
@pytest.mark.parametrize("backend", ["softhsm", "swtpm"])
def test_nothing_acknowledged_is_lost(scratch, backend, first_round):
    moments = random.Random(first_round)
    with ExitStack() as stack:
        if backend == "softhsm":
            token = Token(scratch / "token")
            agent = token.agent(scratch)
        else:
            agent = ServedAgent(scratch, stack.enter_context(Tpm(scratch / "tpm")).table())
        stack.enter_context(agent).with_administrator()
        ca = Ca(agent, **with_crl()).activate()
        load = Load(lambda: Raw(agent), ca, seed=first_round)

        for _ in range(min(ROUNDS_PER_DIRECTORY, ROUNDS - first_round)):
            with load.running():
                time.sleep(moments.uniform(0.02, 0.4))
                agent.kill()
            agent.start()
            load.verify()

        wait_for(
            lambda: not agent.stored.query(UNSETTLED), "rotations and the sweep to finish", 120
        )
        agent.crash_and_restart()
        load.verify(everything=True)
        assert len(load.serials) > 0 < load.increments
        with Raw(agent) as call:
            assert load.revoked <= {entry.serial_number for entry in load.fetch_crl(call)}
            assert call("Keyward.DescribeKey", {"KeyId": "keyward/kv"})["Version"] > 1
        pca = agent.client("acm-pca")
        for made in load.new_cas:
            csr = pca.get_certificate_authority_csr(**made)["Csr"]
            terms = {"TemplateArn": template(ROOT_TEMPLATE), "Validity": days(1)}
            pca.issue_certificate(**made, Csr=csr, SigningAlgorithm=ca.signing, **terms)
        agent.cli("audit", "verify")

        recorded = set(agent.stored.query("SELECT id FROM device_keys"))
        assert recorded == set(agent.stored.query(OWNED))
        agent.stop()
        if backend == "softhsm":
            assert token.key_ids() == recorded
        print(f"{len(load.checks) + load.increments} acknowledged writes checked")
