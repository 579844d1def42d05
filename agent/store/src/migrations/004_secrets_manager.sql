CREATE TABLE secrets (
    id              TEXT PRIMARY KEY,
    region          TEXT NOT NULL,
    name            TEXT NOT NULL,
    suffix          TEXT NOT NULL, -- the six characters that end its ARN
    description     TEXT,
    kms_key_id      TEXT,          -- as the caller spelled it; null for the default key
    data_key_id     TEXT NOT NULL UNIQUE REFERENCES data_keys (id),
    tags            TEXT NOT NULL, -- a JSON object
    policy          TEXT,
    stages          TEXT NOT NULL, -- a JSON object: each label's version
    rotation        TEXT,          -- JSON
    creation_token  TEXT,          -- of a CreateSecret without a value, to recognise its retry
    primary_region  TEXT,          -- set while it is a replica
    replica_link    TEXT,          -- the primary's `replicas` row, while it is a replica
    revision        BIGINT NOT NULL, -- raised by every change; a replica has its primary's
    created_at      BIGINT NOT NULL,
    changed_at      BIGINT NOT NULL,
    accessed_at     BIGINT NOT NULL, -- a midnight, or 0
    deleted_at      BIGINT,
    purge_at        BIGINT,
    prune_at        BIGINT,
    rotation_due_at BIGINT,
    UNIQUE (region, name)
);
CREATE INDEX secrets_by_creation ON secrets (region, created_at, name);
CREATE INDEX secrets_by_change ON secrets (region, changed_at, name);
CREATE INDEX secrets_by_access ON secrets (region, accessed_at, name);
CREATE INDEX secrets_to_purge ON secrets (purge_at) WHERE purge_at IS NOT NULL;
CREATE INDEX secrets_to_prune ON secrets (prune_at) WHERE prune_at IS NOT NULL;
CREATE INDEX secrets_to_rotate ON secrets (rotation_due_at) WHERE rotation_due_at IS NOT NULL;

CREATE TABLE secret_versions (
    secret_id   TEXT NOT NULL REFERENCES secrets (id) ON DELETE CASCADE,
    id          TEXT NOT NULL,
    number      BIGINT NOT NULL, -- counts up from 1
    is_binary   BIGINT NOT NULL,
    created_at  BIGINT NOT NULL,
    accessed_at BIGINT NOT NULL,
    sealed      BYTEA NOT NULL,
    PRIMARY KEY (secret_id, id),
    UNIQUE (secret_id, number)
);

-- The dates that secrets had before their recent changes, so that a listing in the order of those
-- dates can keep the order in which it began.
CREATE TABLE secret_moves (
    number      BIGINT PRIMARY KEY,
    secret_id   TEXT NOT NULL,
    changed_at  BIGINT NOT NULL,
    accessed_at BIGINT NOT NULL,
    moved_at    BIGINT NOT NULL
);
CREATE INDEX secret_moves_by_secret ON secret_moves (secret_id, number);
CREATE INDEX secret_moves_by_age ON secret_moves (moved_at);

-- The outbox. A row outlives its secret until its replica has been removed.
CREATE TABLE replicas (
    link             TEXT PRIMARY KEY,
    secret_id        TEXT NOT NULL,
    name             TEXT NOT NULL,
    region           TEXT NOT NULL,
    kms_key_id       TEXT,
    overwrite_before BIGINT,          -- when overwriting was asked for, until the replica exists
    removing         BIGINT NOT NULL,
    revision         BIGINT NOT NULL, -- raised by everything that must be sent
    in_sync          BIGINT NOT NULL,
    failure          TEXT,
    attempts         BIGINT NOT NULL,
    due_at           BIGINT,
    UNIQUE (secret_id, region)
);
CREATE INDEX replicas_due ON replicas (due_at) WHERE due_at IS NOT NULL;

-- Links whose replica here was promoted. Their primary must not make it again.
CREATE TABLE promoted_links (
    link TEXT PRIMARY KEY
);
