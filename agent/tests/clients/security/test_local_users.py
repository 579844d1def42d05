"""What other users of the agent's machine, and the agent's own user, can reach."""

import json
import os

from core.test_peers import NO_GROUP, STRANGER
from harness.agent import BINARY, REPOSITORY
from harness.anywhere import allow, policy
from harness.processes import run, run_as


def read_as_stranger(secret, *place):
    request = ("-H", "X-Amz-Target: secretsmanager.GetSecretValue")
    request += ("-d", json.dumps({"SecretId": secret}))
    return json.loads(run_as(STRANGER, NO_GROUP, (), "curl", "-qsS", *request, *place).stdout)


def test_a_policy_for_everyone_admits_a_stranger_on_the_socket_but_not_over_tcp(token_agent):
    socket = ("--unix-socket", token_agent.socket, "http://localhost/")
    sm = token_agent.client("secretsmanager")
    sm.create_secret(Name="shared", SecretString="value")
    assert read_as_stranger("shared", *socket)["__type"] == "AccessDeniedException"
    everyone = policy(allow("secretsmanager:GetSecretValue") | {"Principal": "*"})
    sm.put_resource_policy(SecretId="shared", ResourcePolicy=everyone)
    assert read_as_stranger("shared", *socket)["SecretString"] == "value"
    assert read_as_stranger("shared", token_agent.url)["__type"] == "MissingAuthenticationToken"


def test_a_process_of_the_same_user_cannot_look_into_the_agent(scratch):
    # Opening `environ` takes the right to trace. Any of these capabilities can stand in for it.
    without = "--bounding-set=-sys_ptrace,-sys_admin,-perfmon"
    confined = ("setpriv", without) if os.geteuid() == 0 else ()
    script = 'for pid in $$ $PPID; do cat /proc/$pid/environ >/dev/null; echo "$pid $?"; done'
    result = run(*confined, BINARY, "dev", "--dir", scratch, "--", "sh", "-c", script)
    (_, of_the_shell), (agent, of_the_agent) = map(str.split, result.stdout.splitlines())
    assert (of_the_shell, of_the_agent) == ("0", "1")
    assert f"/proc/{agent}/environ: Permission denied" in result.stderr


def test_the_unit_turns_off_swap():
    assert "MemorySwapMax=0" in (REPOSITORY / "systemd/keyward.service").read_text().splitlines()
