CREATE TABLE bin_rules (
    id            TEXT PRIMARY KEY,
    region        TEXT NOT NULL,
    resource_type TEXT NOT NULL,
    terms         TEXT NOT NULL, -- JSON
    tags          TEXT NOT NULL, -- a JSON object
    created_at    BIGINT NOT NULL
);
CREATE INDEX bin_rules_in_order ON bin_rules (resource_type, region, created_at, id);

-- What is retained. Secrets, KV keys and their versions move here. A CA or a wrapping key stays in
-- its own table, where nothing but the bin finds it.
CREATE TABLE bin_items (
    id           TEXT PRIMARY KEY,
    region       TEXT NOT NULL, -- empty for what belongs to no region
    kind         TEXT NOT NULL,
    name         TEXT NOT NULL,
    version      TEXT,          -- set if it is one version of something
    resource     TEXT NOT NULL, -- what policies call it, after the account in an ARN
    owner_id     TEXT NOT NULL, -- the id of the secret, key or CA
    data_key_id  TEXT REFERENCES data_keys (id),
    content      TEXT NOT NULL, -- JSON, by kind
    rule_id      TEXT,
    deleted_at   BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL, -- never brought forward
    locked_until BIGINT           -- how long a locked rule holds it
);
CREATE INDEX bin_items_in_order ON bin_items (deleted_at, id);
CREATE INDEX bin_items_by_expiry ON bin_items (expires_at);
CREATE INDEX bin_items_by_data_key ON bin_items (data_key_id);
CREATE INDEX bin_items_by_owner ON bin_items (owner_id);

CREATE TABLE bin_secret_versions (
    item_id     TEXT NOT NULL REFERENCES bin_items (id) ON DELETE CASCADE,
    id          TEXT NOT NULL,
    number      BIGINT NOT NULL,
    is_binary   BIGINT NOT NULL,
    created_at  BIGINT NOT NULL,
    accessed_at BIGINT NOT NULL,
    sealed      BYTEA NOT NULL,
    PRIMARY KEY (item_id, id)
);

CREATE TABLE bin_kv_versions (
    item_id    TEXT NOT NULL REFERENCES bin_items (id) ON DELETE CASCADE,
    number     BIGINT NOT NULL,
    created_at TEXT NOT NULL,
    deleted_at TEXT,
    destroyed  BIGINT NOT NULL,
    sealed     BYTEA,
    PRIMARY KEY (item_id, number)
);

-- A restored thing keeps the time that a locked rule gave it, in case it is deleted again.
CREATE TABLE bin_promises (
    owner_id     TEXT PRIMARY KEY,
    locked_until BIGINT NOT NULL
);
CREATE INDEX bin_promises_by_end ON bin_promises (locked_until);

ALTER TABLE authorities ADD COLUMN is_retained BIGINT NOT NULL DEFAULT 0;
-- A retained wrapping key has the region 'bin/' and its id, which frees its alias.
ALTER TABLE wrapping_keys ADD COLUMN tags TEXT NOT NULL DEFAULT '{}';
