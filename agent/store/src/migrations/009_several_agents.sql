-- One row, in a database that agents share. Every write begins by updating it, which puts writes
-- in one order and tells the other agents that their caches are out of date.
CREATE TABLE deployment (
    id         TEXT PRIMARY KEY,
    account    TEXT NOT NULL,
    generation BIGINT NOT NULL
);

-- One row: the agent that runs the scheduled jobs.
CREATE TABLE leader (
    agent       TEXT NOT NULL,
    leads_until BIGINT NOT NULL -- by the database's clock
);

-- The agent that made the key, or whose log it signs. Empty in a database that is not shared.
ALTER TABLE device_keys ADD COLUMN agent TEXT NOT NULL DEFAULT '';
ALTER TABLE audit_keys ADD COLUMN agent TEXT NOT NULL DEFAULT '';

-- Why the last pass of re-wrapping fell short.
ALTER TABLE wrapping_keys ADD COLUMN rotation_failure TEXT;
