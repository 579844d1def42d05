"""Opens stored data without the agent, to show what a copy of it gives away."""

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

FORMAT = b"\x01"


def unseal(key, sealed, *context):
    parts = [len(part).to_bytes(8, "big") + part for part in map(str.encode, context)]
    return AESGCM(key).decrypt(sealed[1:13], sealed[13:], FORMAT + b"".join(parts))


def data_key_id(agent, name):
    [found] = agent.stored.query("SELECT data_key_id FROM secrets WHERE name = ?", name)
    return found


def open_secret(agent, name, data_key):
    """The text of a secret that has one version."""
    [secret] = agent.stored.query("SELECT id FROM secrets WHERE name = ?", name)
    [version], [sealed] = (
        agent.stored.query(f"SELECT {column} FROM secret_versions WHERE secret_id = ?", secret)
        for column in ("id", "sealed")
    )
    return unseal(data_key, sealed, "secretsmanager", secret, version, "string").decode()
