-- Each data key once more, under the offline recovery key.
CREATE TABLE recovery_copies (
    data_key_id TEXT PRIMARY KEY REFERENCES data_keys (id) ON DELETE CASCADE,
    recipient   TEXT NOT NULL, -- the recovery key's fingerprint
    wrapped     BYTEA NOT NULL
);
CREATE INDEX recovery_copies_by_recipient ON recovery_copies (recipient);

-- The keys that have signed the audit log. Only the current one has a device key and a checkpoint.
CREATE TABLE audit_keys (
    public_key    BYTEA PRIMARY KEY,
    device_key_id TEXT REFERENCES device_keys (id),
    checkpoint    TEXT, -- JSON: its latest
    created_at    BIGINT NOT NULL
);

ALTER TABLE authorities ADD COLUMN is_key_lost BIGINT NOT NULL DEFAULT 0;
-- While it is not in sync, the time of the oldest change that it lacks.
ALTER TABLE replicas ADD COLUMN behind_since BIGINT;
CREATE INDEX replicas_behind ON replicas (secret_id) WHERE in_sync = 0;
