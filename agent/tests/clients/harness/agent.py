"""The real binary, as `keyward dev` or `keyward serve`, in a directory of its own."""

import json
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import boto3
from botocore.config import Config

from harness import databases
from harness.processes import run, wait_for

REPOSITORY = Path(__file__).resolve().parents[4]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target"))
BINARY = Path(os.environ.get("KEYWARD_BINARY", TARGET / "debug/keyward"))
DAY = 86400

_session = boto3.Session()


class Agent:
    """What both ways of running have in common. Use it in a `with` block."""

    def __init__(self, root, environment=None, database=None):
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        self.database = database or databases.for_agent(self.root)
        self.dir = self.root / "data"
        self.log_file = self.root / "agent.log"
        self.environment = environment or {}
        self.launcher = (BINARY,)
        self.process = None
        self.socket = self.url = self.credentials = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.stop()

    def start(self):
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(
                [str(word) for word in (*self.launcher, *self._arguments())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **self.environment},
            )
        try:
            wait_for(lambda: self._is_serving() or self.process.poll() is not None, "the agent")
            assert self.process.poll() is None, self.log()
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def crash_and_restart(self):
        self.kill()
        self.start()

    def log(self):
        return self.log_file.read_text()

    @property
    def stored(self):
        return databases.Direct(self)

    def audit_records(self):
        lines = (self.dir / "audit/audit.jsonl").read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def cli(self, *arguments, **options):
        return run(BINARY, "--socket", self.socket, *arguments, **options)

    def cli_json(self, *arguments, **options):
        return json.loads(self.cli(*arguments, "--json", **options).stdout)

    def cli_error(self, *arguments, **options):
        """Runs a command that must fail with one line, and returns that line."""
        result = self.cli(*arguments, check=False, **options)
        assert result.returncode != 0, result.stdout
        assert re.fullmatch(r"keyward: .+\n", result.stderr), result.stderr
        return result.stderr

    def create_user(self, name, *statements, options=()):
        """Makes a user whose policy has these statements, and returns its access key."""
        policy = ("--policy", "-") if statements else ()
        document = json.dumps({"Version": "2012-10-17", "Statement": statements})
        self.cli("user", "create", name, *policy, *options, input=document)
        key = self.cli_json("user", "access-key", name)
        return key["AccessKeyId"], key["SecretAccessKey"]

    def client(self, service, credentials=None, region="us-east-1", url=None, **options):
        """A boto3 client that neither retries nor validates, so that the agent has to."""
        access_key_id, secret = credentials or self.credentials
        config = Config(retries={"total_max_attempts": 1}, parameter_validation=False)
        return _session.client(
            service,
            endpoint_url=url or self.url,
            region_name=region,
            aws_access_key_id=access_key_id,
            aws_secret_access_key=secret,
            config=config.merge(options.pop("config", Config())),
            **options,
        )

    def curl(self, target, members=None, *curl_arguments, **options):
        """Calls an operation with curl on the socket. Returns the status and the reply."""
        result = run(
            *("curl", "-sS", "--unix-socket", self.socket, "-w", "\n%{http_code}"),
            *("-H", f"X-Amz-Target: {target}", "-H", "Content-Type: application/x-amz-json-1.1"),
            *("--data-binary", "@-", *curl_arguments, "http://localhost/"),
            input=members if isinstance(members, str) else json.dumps(members or {}),
            **options,
        )
        body, _, status = result.stdout.rpartition("\n")
        return int(status), json.loads(body)


class DevAgent(Agent):
    """`keyward dev`, with a clock that the test can move."""

    def __init__(self, root, backend="softhsm", environment=None, options=(), database=None):
        super().__init__(root, environment, database)
        self.backend, self.options = backend, options
        self.offset = 0
        self.variables = {}

    def advance_clock(self, seconds):
        self.offset += seconds
        (self.root / "offset.new").write_text(str(int(self.offset)))
        (self.root / "offset.new").replace(self.root / "offset")

    def _arguments(self):
        clock = ("--time-offset-file", self.root / "offset")
        database = ("--database", self.database.url_with_password) if self.database else ()
        device = ("--dir", self.dir, "--backend", self.backend)
        return ("dev", *device, *clock, *database, *self.options)

    def _is_serving(self):
        if "Serving on" not in self.log():
            return False
        exports = (shlex.split(line)[1] for line in (self.dir / "env").read_text().splitlines())
        self.variables = dict(export.split("=", 1) for export in exports)
        self.socket = self.variables["KEYWARD_SOCKET"]
        self.url = self.variables["AWS_ENDPOINT_URL"]
        self.credentials = tuple(
            self.variables[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
        )
        return True


class ServedAgent(Agent):
    """`keyward serve`, with a socket, a plain listener, and the given TOML.

    `top` goes before the first table, `listen` into `[listen]`, and `tables` after it.
    """

    def __init__(self, root, tables, top="", listen="", environment=None, database=None):
        super().__init__(root, environment, database)
        self.socket = self.root / "socket"
        self.config_file = self.root / "keyward.toml"
        self.addresses = {}
        self.configure(tables, top, listen)

    def configure(self, tables, top="", listen=""):
        database = self.database.keys(self.root) if self.database else ""
        self.config_file.write_text(
            f'data_dir = "data"\n{database}{top}\n'
            f'[listen]\nsocket = "socket"\nplain = "127.0.0.1:0"\n{listen}\n{tables}\n'
        )

    def start_failure(self):
        """Starts an agent that must refuse to, and returns its one line."""
        environment = {**os.environ, **self.environment}
        result = run(BINARY, *self._arguments(), check=False, env=environment)
        assert result.returncode == 1, result.stderr
        assert re.fullmatch(r"keyward: .+\n", result.stderr), result.stderr
        return result.stderr

    def reload(self, succeeds=True):
        def outcomes():
            return re.findall("reloaded|the reload failed", self.log())

        before = len(outcomes())
        self.process.send_signal(signal.SIGHUP)
        [outcome] = wait_for(lambda: outcomes()[before:], "the reload")
        assert (outcome == "reloaded") == succeeds, self.log()

    def with_administrator(self):
        """Makes the access key that `client` uses by default."""
        everything = {"Effect": "Allow", "Action": "*", "Resource": "*"}
        self.credentials = self.create_user("admin", everything)
        return self

    def _arguments(self):
        return ("serve", "--config", self.config_file)

    def _is_serving(self):
        if not (line := re.search(r"\bserving\b.*\n", self.log())):
            return False
        self.addresses = dict(re.findall(r'(plain|tls|public)(?:=|":")([^\s"]+)', line[0]))
        self.url = f"http://{self.addresses['plain']}"
        return True
