#!/usr/bin/env python3
"""A rotation function with which a PostgreSQL user changes its own password.

Needs boto3 and psycopg 3. The secret is JSON with `host`, `username` and `password`, and
optionally `port`, `dbname`, `sslmode` and `sslrootcert`. Every step is safe to repeat.

Between setSecret and finishSecret only the pending password opens new connections, so clients
should read the secret again when a login fails.
"""

import json
import sys
from dataclasses import dataclass
from typing import Any

import boto3
import psycopg
from psycopg import sql

Login = dict[str, Any]
CONNECTION_KEYS = ("host", "port", "dbname", "sslmode", "sslrootcert")


@dataclass
class Rotation:
    client: Any
    secret_id: str
    version: str

    def create_secret(self) -> None:
        try:
            self.pending()
        except self.client.exceptions.ResourceNotFoundException:
            reply = self.client.get_random_password(PasswordLength=40, ExcludePunctuation=True)
            self.client.put_secret_value(
                SecretId=self.secret_id,
                ClientRequestToken=self.version,
                SecretString=json.dumps({**self.current(), "password": reply["RandomPassword"]}),
                VersionStages=["AWSPENDING"],
            )

    def set_secret(self) -> None:
        current, pending = self.current(), self.pending()
        # Whoever could write the pending version must not steer the rotation elsewhere.
        if {**pending, "password": None} != {**current, "password": None}:
            raise SystemExit("the pending version differs in more than its password")
        try:
            connection = connect(current)
        except psycopg.OperationalError:
            # An earlier attempt may have changed it already.
            connect(pending).close()
            return
        with connection:
            # Hashed here, so that the password cannot reach the server's log.
            verifier = connection.pgconn.encrypt_password(
                pending["password"].encode(), pending["username"].encode(), b"scram-sha-256"
            )
            statement = sql.SQL("ALTER ROLE CURRENT_USER PASSWORD {}")
            connection.execute(statement.format(verifier.decode()))

    def test_secret(self) -> None:
        with connect(self.pending()) as connection:
            connection.execute("SELECT 1")

    def finish_secret(self) -> None:
        versions = self.client.describe_secret(SecretId=self.secret_id)["VersionIdsToStages"]
        current = next(version for version, stages in versions.items() if "AWSCURRENT" in stages)
        if current != self.version:
            self.client.update_secret_version_stage(
                SecretId=self.secret_id,
                VersionStage="AWSCURRENT",
                MoveToVersionId=self.version,
                RemoveFromVersionId=current,
            )

    def current(self) -> Login:
        return self.read(VersionStage="AWSCURRENT")

    def pending(self) -> Login:
        return self.read(VersionId=self.version)

    def read(self, **which: str) -> Login:
        reply = self.client.get_secret_value(SecretId=self.secret_id, **which)
        login: Login = json.loads(reply["SecretString"])
        return login


def connect(login: Login) -> psycopg.Connection[Any]:
    options = {"dbname": "postgres"} | {key: login[key] for key in CONNECTION_KEYS if key in login}
    settings = psycopg.conninfo.make_conninfo(
        user=login["username"], password=login["password"], connect_timeout=10, **options
    )
    return psycopg.connect(settings)


def main() -> None:
    event = json.load(sys.stdin)
    # The agent's environment gives the client its endpoint, region and credentials.
    client = boto3.client("secretsmanager")
    rotation = Rotation(client, event["SecretId"], event["ClientRequestToken"])
    steps = {
        "createSecret": rotation.create_secret,
        "setSecret": rotation.set_secret,
        "testSecret": rotation.test_secret,
        "finishSecret": rotation.finish_secret,
    }
    steps[event["Step"]]()


if __name__ == "__main__":
    main()
