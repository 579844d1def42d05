CREATE TABLE roles (
    id                  TEXT PRIMARY KEY,
    name                TEXT NOT NULL,
    trust_policy        TEXT NOT NULL,
    policy              TEXT NOT NULL,
    max_session_seconds BIGINT NOT NULL,
    created_at          BIGINT NOT NULL
);
CREATE UNIQUE INDEX roles_by_name ON roles (lower(name));

CREATE TABLE named_policies (
    name   TEXT PRIMARY KEY,
    policy TEXT NOT NULL
);

-- Every serial that a CA here has revoked. It outlives the CA, whose certificate an anchor may hold.
CREATE TABLE revoked_serials (
    serial TEXT PRIMARY KEY
);

-- Trust anchors, profiles and imported CRLs.
CREATE TABLE anywhere_records (
    id         TEXT PRIMARY KEY,
    region     TEXT NOT NULL,
    kind       TEXT NOT NULL,
    parent_id  TEXT REFERENCES anywhere_records (id) ON DELETE CASCADE, -- a CRL's trust anchor
    name       TEXT NOT NULL,
    alias      TEXT,
    enabled    BIGINT NOT NULL,
    tags       TEXT NOT NULL, -- a JSON object
    content    TEXT NOT NULL, -- JSON, by kind
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    UNIQUE (region, kind, alias)
);
CREATE INDEX anywhere_records_in_order ON anywhere_records (region, kind, created_at, id);
CREATE INDEX anywhere_records_by_parent ON anywhere_records (parent_id);

CREATE TABLE subjects (
    id           TEXT PRIMARY KEY,
    region       TEXT NOT NULL,
    name         TEXT NOT NULL,
    is_trusted   BIGINT NOT NULL, -- one of its certificates has had a path to an anchor
    attempts     TEXT NOT NULL,   -- JSON: the latest certificates and instance properties
    anchor_id    TEXT,            -- this and the next: of the longest-lived certificate that got a session
    expires_at   BIGINT,
    created_at   BIGINT NOT NULL,
    last_seen_at BIGINT NOT NULL,
    UNIQUE (region, name)
);
CREATE INDEX subjects_in_order ON subjects (region, created_at, id);
CREATE INDEX subjects_by_use ON subjects (is_trusted, last_seen_at);
CREATE INDEX subjects_by_expiry ON subjects (anchor_id, expires_at);
