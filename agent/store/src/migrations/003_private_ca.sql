CREATE TABLE authorities (
    id               TEXT PRIMARY KEY,
    region           TEXT NOT NULL,
    device_key_id    TEXT NOT NULL UNIQUE REFERENCES device_keys (id),
    settings         TEXT NOT NULL, -- JSON; fixed at creation
    revocation       TEXT NOT NULL, -- JSON
    tags             TEXT NOT NULL, -- a JSON object
    policy           TEXT,
    permission       TEXT,          -- JSON
    csr              TEXT NOT NULL, -- PEM
    chain            TEXT,          -- PEM: its certificate first, the root last
    disabled         BIGINT NOT NULL,
    restorable_until BIGINT,        -- set while it is deleted
    created_at       BIGINT NOT NULL,
    changed_at       BIGINT NOT NULL
);
CREATE INDEX authorities_in_order ON authorities (region, created_at, id);
CREATE INDEX authorities_deleted ON authorities (restorable_until) WHERE restorable_until IS NOT NULL;

CREATE TABLE certificates (
    authority_id      TEXT NOT NULL REFERENCES authorities (id) ON DELETE CASCADE,
    serial            TEXT NOT NULL, -- 32 hex digits
    template          TEXT NOT NULL,
    subject           TEXT NOT NULL,
    alternative_names TEXT NOT NULL, -- a JSON list
    not_before        BIGINT NOT NULL,
    not_after         BIGINT NOT NULL,
    issued_at         BIGINT NOT NULL,
    requested_by      TEXT NOT NULL,
    revoked_at        BIGINT,
    revocation_reason TEXT,
    crl_id            TEXT,          -- its partition, if it has one
    der               BYTEA NOT NULL,
    PRIMARY KEY (authority_id, serial)
);
CREATE INDEX certificates_in_order ON certificates (authority_id, issued_at, serial);
CREATE INDEX certificates_revoked ON certificates (authority_id, not_after, serial) WHERE revoked_at IS NOT NULL;
CREATE INDEX certificates_by_expiry ON certificates (authority_id, not_after, serial);
CREATE INDEX certificates_postdated ON certificates (authority_id, not_before, serial) WHERE not_before > issued_at;

-- Common and alternative names, in lower case and backwards.
CREATE TABLE certificate_names (
    authority_id TEXT NOT NULL REFERENCES authorities (id) ON DELETE CASCADE,
    name         TEXT NOT NULL,
    serial       TEXT NOT NULL,
    PRIMARY KEY (authority_id, name, serial)
);

-- When each CRL must be made again. Kept apart from the CRL, which a revocation must not rewrite.
CREATE TABLE crl_schedule (
    id              TEXT PRIMARY KEY, -- the CA's for its complete CRL, and random for a partition
    authority_id    TEXT NOT NULL REFERENCES authorities (id) ON DELETE CASCADE,
    url             TEXT,            -- a partition's, which its certificates name
    members         BIGINT NOT NULL, -- how many do
    settings        TEXT NOT NULL,   -- JSON: the last configuration that enabled it
    revision        BIGINT NOT NULL, -- raised by every change that the CRL must show
    signed_revision BIGINT NOT NULL,
    due_at          BIGINT           -- null while there is nothing to do
);
CREATE INDEX crl_schedule_by_authority ON crl_schedule (authority_id, members);
CREATE INDEX crl_schedule_due ON crl_schedule (due_at);

CREATE TABLE crls (
    id           TEXT PRIMARY KEY REFERENCES crl_schedule (id) ON DELETE CASCADE,
    number       BIGINT NOT NULL,
    signed_at    BIGINT NOT NULL,
    renew_at     BIGINT NOT NULL,
    der          BYTEA NOT NULL
);

CREATE TABLE audit_reports (
    id           TEXT PRIMARY KEY,
    authority_id TEXT NOT NULL REFERENCES authorities (id) ON DELETE CASCADE,
    bucket       TEXT NOT NULL,
    format       TEXT NOT NULL,
    status       TEXT NOT NULL,
    created_at   BIGINT NOT NULL
);
CREATE INDEX audit_reports_by_authority ON audit_reports (authority_id);
CREATE INDEX audit_reports_unwritten ON audit_reports (created_at) WHERE status = 'CREATING';

CREATE TABLE idempotency_tokens (
    caller     TEXT NOT NULL,
    scope      TEXT NOT NULL, -- a region for a new CA, a CA for a new certificate
    token      TEXT NOT NULL,
    result     TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (caller, scope, token)
);
CREATE INDEX idempotency_tokens_by_expiry ON idempotency_tokens (expires_at);
