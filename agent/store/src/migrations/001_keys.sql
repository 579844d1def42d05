-- Every key that the agent has asked a device to make. The row comes first and goes last, so that
-- no crash leaves a key in a device without a record.
CREATE TABLE device_keys (
    id         TEXT PRIMARY KEY,
    device     TEXT NOT NULL,
    state      TEXT NOT NULL, -- pending, live or doomed
    created_at BIGINT NOT NULL,
    kind       TEXT,          -- a key algorithm or a wrapping method
    public_key BYTEA,
    blob       BYTEA          -- a TPM's own encrypted form of the key
);
CREATE INDEX device_keys_unused ON device_keys (created_at) WHERE state <> 'live';

CREATE TABLE wrapping_keys (
    id         TEXT PRIMARY KEY,
    region     TEXT NOT NULL, -- empty for the agent's own key
    alias      TEXT NOT NULL,
    enabled    BIGINT NOT NULL,
    version    BIGINT NOT NULL, -- the one that wraps new data keys
    created_at BIGINT NOT NULL,
    UNIQUE (region, alias)
);

CREATE TABLE wrapping_key_versions (
    key_id        TEXT NOT NULL REFERENCES wrapping_keys (id),
    version       BIGINT NOT NULL,
    device_key_id TEXT NOT NULL UNIQUE REFERENCES device_keys (id),
    PRIMARY KEY (key_id, version)
);

CREATE TABLE data_keys (
    id          TEXT PRIMARY KEY,
    key_id      TEXT NOT NULL,
    key_version BIGINT NOT NULL,
    wrapped     BYTEA NOT NULL, -- the first byte names the wrapping method
    FOREIGN KEY (key_id, key_version) REFERENCES wrapping_key_versions (key_id, version)
);
CREATE INDEX data_keys_by_wrapping_key ON data_keys (key_id, key_version, id);
