CREATE TABLE kv_mounts (
    id       TEXT PRIMARY KEY,
    path     TEXT NOT NULL UNIQUE, -- ends with a slash
    options  TEXT NOT NULL,        -- JSON: what sys/mounts shows
    settings TEXT NOT NULL         -- JSON: what its `config` shows
);

-- Times here are RFC 3339 text, since clients see their nanoseconds.
CREATE TABLE kv_keys (
    id          TEXT PRIMARY KEY,
    mount_id    TEXT NOT NULL REFERENCES kv_mounts (id),
    path        TEXT NOT NULL,
    data_key_id TEXT NOT NULL UNIQUE REFERENCES data_keys (id),
    metadata    TEXT NOT NULL,   -- JSON
    is_import   BIGINT NOT NULL, -- as an import left it, and not changed since
    UNIQUE (mount_id, path)
);

CREATE TABLE kv_versions (
    key_id     TEXT NOT NULL REFERENCES kv_keys (id) ON DELETE CASCADE,
    number     BIGINT NOT NULL,
    created_at TEXT NOT NULL,
    deleted_at TEXT,  -- may lie ahead
    destroyed  BIGINT NOT NULL,
    sealed     BYTEA, -- null once destroyed, or if an import could not read it
    PRIMARY KEY (key_id, number)
);
