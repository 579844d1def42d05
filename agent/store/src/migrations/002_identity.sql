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

CREATE TABLE sessions (
    id            TEXT PRIMARY KEY, -- its access key id
    granted       TEXT NOT NULL,    -- JSON: who it is, and what it may do
    token_hash    BYTEA NOT NULL,
    data_key_id   TEXT NOT NULL UNIQUE REFERENCES data_keys (id),
    sealed_secret BYTEA NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

-- The things whose end is also a session's.
CREATE TABLE session_owners (
    session_id TEXT NOT NULL REFERENCES sessions (id) ON DELETE CASCADE,
    owner      TEXT NOT NULL,
    PRIMARY KEY (session_id, owner)
);
CREATE INDEX session_owners_by_owner ON session_owners (owner);

-- A token is a user's or a session's. One that came from a login ends with what signed that.
CREATE TABLE tokens (
    id              TEXT PRIMARY KEY,
    user_id         TEXT REFERENCES users (id),
    access_key_id   TEXT REFERENCES access_keys (id) ON DELETE CASCADE,
    session_id      TEXT REFERENCES sessions (id) ON DELETE CASCADE,
    hash            BYTEA NOT NULL UNIQUE, -- SHA-256 of the token
    created_at      BIGINT NOT NULL,
    ttl_seconds     BIGINT,                -- this and the next two are set if it expires
    expires_at      BIGINT,
    renewable_until BIGINT
);
CREATE INDEX tokens_by_user ON tokens (user_id);
CREATE INDEX tokens_by_access_key ON tokens (access_key_id, created_at);
CREATE INDEX tokens_by_session ON tokens (session_id, created_at);
CREATE INDEX tokens_by_expiry ON tokens (expires_at) WHERE expires_at IS NOT NULL;
