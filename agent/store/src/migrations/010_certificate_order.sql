-- Serials are random, so an index that ends in one takes each new entry on another page. With the
-- time of issue before it, entries with the same end, or the same name, are added side by side.
DROP INDEX certificates_by_expiry;
CREATE INDEX certificates_by_expiry ON certificates (authority_id, not_after, issued_at, serial);

ALTER TABLE certificate_names RENAME TO names_without_time;
-- Common and alternative names, in lower case and backwards.
CREATE TABLE certificate_names (
    authority_id TEXT NOT NULL REFERENCES authorities (id) ON DELETE CASCADE,
    name         TEXT NOT NULL,
    issued_at    BIGINT NOT NULL,
    serial       TEXT NOT NULL,
    PRIMARY KEY (authority_id, name, issued_at, serial)
) WITHOUT ROWID;
INSERT INTO certificate_names
    SELECT n.authority_id, n.name, c.issued_at, n.serial
    FROM names_without_time n JOIN certificates c ON c.authority_id = n.authority_id AND c.serial = n.serial;
DROP TABLE names_without_time;
