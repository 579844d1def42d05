"""A rotation function that reports each call and waits, so that a test can play the step."""

import json
import shutil
import time

from harness.agent import DevAgent
from harness.processes import is_running, wait_for

FUNCTION = "arn:aws:lambda:us-east-1:000000000000:function:puppet"
STEPS = ["createSecret", "setSecret", "testSecret", "finishSecret"]
OUTPUT = "printed-by-the-function"
# Both loops end with the folder, so that a failed test leaves no process behind.
SCRIPT = f"""#!/bin/sh
call=$(mktemp -d "${{0%/*}}/calls/XXXXXX")
cat > "$call/event"
cat /proc/$$/environ > "$call/environment"
echo "$(id -u) $(id -G)" > "$call/ids"
echo {OUTPUT} out
echo {OUTPUT} err >&2
while [ -d "$call" ]; do sleep 1; done &
echo $$ $! > "$call/pids"
touch "$call/ready"
while [ -d "$call" ] && [ ! -s "$call/status" ]; do sleep 0.02; done
exit "$(cat "$call/status")"
"""


class Puppet:
    def __init__(self, root):
        self.calls = root / "calls"
        self.calls.mkdir()
        self.calls.chmod(0o777)
        self.path = root / "puppet"
        self.path.write_text(SCRIPT)
        self.path.chmod(0o755)

    def table(self, settings=""):
        return f'[rotation_functions.puppet]\ncommand = ["{self.path}"]\n{settings}\n'

    def waiting(self):
        return list(self.calls.glob("*/ready"))


class PuppetAgent(DevAgent):
    def __init__(self, root, backend="softhsm", environment=None):
        super().__init__(root, backend, environment)
        self.puppet = Puppet(root)

    def __exit__(self, *_):
        super().__exit__()
        shutil.rmtree(self.puppet.calls)

    def set_clock(self, moment):
        self.advance_clock(moment.timestamp() - time.time() - self.offset + 1)

    def _arguments(self):
        return (*super()._arguments(), "--rotation-function", f"puppet={self.puppet.path}")


class Step:
    """One call of the function, which runs until `exit`."""

    def __init__(self, agent, folder):
        self.agent, self.folder = agent, folder
        self.event = json.loads((folder / "event").read_text())
        self.name, self.version = self.event["Step"], self.event["ClientRequestToken"]
        pairs = (folder / "environment").read_text().split("\0")[:-1]
        self.environment = dict(pair.split("=", 1) for pair in pairs)
        self.key = tuple(
            self.environment[f"AWS_{n}"] for n in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")
        )

    def client(self):
        token = self.environment["AWS_SESSION_TOKEN"]
        return self.agent.client("secretsmanager", self.key, aws_session_token=token)

    def exit(self, status=0):
        (self.folder / "status").write_text(str(status))

    def play(self, value="new"):
        """Does what a correct function does."""
        named = {"SecretId": self.event["SecretId"]}
        if self.name == "createSecret":
            self.client().put_secret_value(
                **named,
                ClientRequestToken=self.version,
                SecretString=value,
                VersionStages=["AWSPENDING"],
                RotationToken=self.event["RotationToken"],
            )
        if self.name == "finishSecret":
            client = self.client()
            client.update_secret_version_stage(
                **named,
                VersionStage="AWSCURRENT",
                MoveToVersionId=self.version,
                RemoveFromVersionId=client.get_secret_value(**named)["VersionId"],
            )
        self.exit()
        return self

    def wait_until_killed(self, children=True):
        pids = (self.folder / "pids").read_text().split()[: 2 if children else 1]
        wait_for(lambda: not any(map(is_running, pids)), "the function to die", 10)


class Rotated:
    """A new secret whose value is "old"."""

    def __init__(self, agent, name="db"):
        self.agent = agent
        self.client = agent.client("secretsmanager")
        created = self.client.create_secret(Name=name, SecretString="old")
        self.arn, self.first = created["ARN"], created["VersionId"]

    def call(self, operation, **members):
        # A restarted agent may have another port.
        if self.client.meta.endpoint_url != self.agent.url:
            self.client = self.agent.client("secretsmanager")
        return getattr(self.client, operation)(SecretId=self.arn, **members)

    def rotate(self, **members):
        reply = self.call("rotate_secret", **{"RotationLambdaARN": FUNCTION, **members})
        return reply.get("VersionId")

    def describe(self):
        return self.call("describe_secret")

    def stages(self):
        return self.describe()["VersionIdsToStages"]

    def value(self, **which):
        return self.call("get_secret_value", **which)["SecretString"]

    def step(self, name):
        """The function's next call, which must be for this step of this secret."""
        (ready,) = wait_for(self.agent.puppet.waiting, name, 20)
        ready.unlink()
        step = Step(self.agent, ready.parent)
        assert (step.name, step.event["SecretId"]) == (name, self.arn)
        return step

    def complete(self, names=STEPS, value="new"):
        steps = [self.step(name).play(value) for name in names]
        wait_for(lambda: self.stages()[steps[-1].version] == ["AWSCURRENT"], "the end")
        return steps

    def failures(self, count=1):
        """The log's lines about failed steps, once there are that many."""

        def lines():
            found = [line for line in self.agent.log().splitlines() if "rotation failed" in line]
            return found if len(found) >= count else None

        return wait_for(lines, "a failed step", 20)
