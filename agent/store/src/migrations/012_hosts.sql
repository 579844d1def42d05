-- A machine that has been invited or registered, and perhaps has joined.
CREATE TABLE hosts (
    id              TEXT PRIMARY KEY,
    name            TEXT NOT NULL UNIQUE,
    terms           TEXT NOT NULL, -- JSON: what the invitation fixes
    secret_hash     TEXT UNIQUE,   -- null if it joins by its endorsement key alone
    endorsement_key TEXT,          -- the fingerprint that is demanded, or has been proven
    invited_by      TEXT NOT NULL,
    created_at      BIGINT NOT NULL,
    join_by         BIGINT NOT NULL,
    membership      TEXT,          -- JSON, once it has joined
    last_contact    BIGINT,
    revoked_at      BIGINT
);
CREATE INDEX hosts_by_endorsement_key ON hosts (endorsement_key);

-- Those that had not expired at the host's last renewal.
CREATE TABLE host_certificates (
    serial    TEXT PRIMARY KEY,
    host_id   TEXT NOT NULL REFERENCES hosts (id) ON DELETE CASCADE,
    not_after BIGINT NOT NULL
);
CREATE INDEX host_certificates_by_host ON host_certificates (host_id);

-- One that has been tried stays until it expires, so that it counts towards the host's limit.
CREATE TABLE host_challenges (
    id         TEXT PRIMARY KEY,
    host_id    TEXT NOT NULL REFERENCES hosts (id) ON DELETE CASCADE,
    expected   TEXT NOT NULL, -- JSON
    is_tried   BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX host_challenges_by_host ON host_challenges (host_id);
