CREATE TABLE users (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    policy     TEXT,
    tags       TEXT NOT NULL, -- a JSON object
    unix_uid   BIGINT UNIQUE,
    unix_gid   BIGINT UNIQUE,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX users_by_name ON users (lower(name));

CREATE TABLE access_keys (
    id            TEXT PRIMARY KEY,
    user_id       TEXT NOT NULL REFERENCES users (id),
    data_key_id   TEXT NOT NULL UNIQUE REFERENCES data_keys (id),
    sealed_secret BYTEA NOT NULL,
    created_at    BIGINT NOT NULL
);
CREATE INDEX access_keys_by_user ON access_keys (user_id);

CREATE TABLE tokens (
    id              TEXT PRIMARY KEY,
    user_id         TEXT NOT NULL REFERENCES users (id),
    hash            BYTEA NOT NULL UNIQUE, -- SHA-256 of the token
    created_at      BIGINT NOT NULL,
    ttl_seconds     BIGINT,                -- this and the next two are set if it expires
    expires_at      BIGINT,
    renewable_until BIGINT
);
CREATE INDEX tokens_by_expiry ON tokens (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX tokens_by_user ON tokens (user_id);

CREATE TABLE sessions (
    id            TEXT PRIMARY KEY, -- its access key id
    arn           TEXT NOT NULL,
    owner         TEXT NOT NULL,
    policy        TEXT NOT NULL,
    token_hash    BYTEA NOT NULL,
    data_key_id   TEXT NOT NULL UNIQUE REFERENCES data_keys (id),
    sealed_secret BYTEA NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX sessions_by_owner ON sessions (owner);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);
