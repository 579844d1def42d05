-- Each agent's last reading of its clock, and the jumps forward that it does not believe yet.
CREATE TABLE clock_readings (
    id      TEXT PRIMARY KEY,
    agent   TEXT NOT NULL UNIQUE,
    read_at BIGINT NOT NULL,
    jumps   TEXT NOT NULL -- JSON
);

-- At most one row.
CREATE TABLE last_backup (
    id      BIGINT PRIMARY KEY,
    made_at BIGINT NOT NULL
);

-- What is too large to delete in one transaction is marked, and then deleted in batches.
ALTER TABLE kv_mounts ADD COLUMN removal TEXT; -- JSON; `path` is then the id
ALTER TABLE kv_keys ADD COLUMN pruning TEXT; -- JSON, while it has versions before its oldest
CREATE INDEX kv_keys_pruning ON kv_keys (id) WHERE pruning IS NOT NULL;
ALTER TABLE authorities ADD COLUMN is_purged BIGINT NOT NULL DEFAULT 0;
ALTER TABLE users ADD COLUMN is_deleted BIGINT NOT NULL DEFAULT 0; -- `name` then starts with a space
CREATE INDEX users_deleted ON users (id) WHERE is_deleted = 1;

-- The owner's sessions up to this generation have ended. Those that it gets later have the next.
CREATE TABLE ended_sessions (
    owner      TEXT PRIMARY KEY,
    generation BIGINT NOT NULL
);
ALTER TABLE session_owners ADD COLUMN generation BIGINT NOT NULL DEFAULT 0;
DROP INDEX session_owners_by_owner;
CREATE INDEX session_owners_by_owner ON session_owners (owner, generation);

-- While a new lock is being applied to what the bin holds: the id of the last item that has it.
ALTER TABLE bin_rules ADD COLUMN locked_through TEXT;

-- Of the certificate that `expires_at` is from.
ALTER TABLE subjects ADD COLUMN serial TEXT;
ALTER TABLE subjects ADD COLUMN not_before BIGINT;
