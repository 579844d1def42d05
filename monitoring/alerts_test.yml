# Run with `promtool test rules alerts_test.yml`. Time starts at 0, and "5+2x3" is 5 7 9 11.
rule_files:
  - alerts.yml
evaluation_interval: 1m
tests:
  - name: an agent that stays down, but not one that restarts
    interval: 1m
    input_series:
      - series: up{job="keyward", instance="a"}
        values: 1x4 0x9 1x5
      - series: up{job="keyward", instance="b"}
        values: 1x7 0 1x12
    alert_rule_test:
      - {alertname: KeywardDown, eval_time: 6m, exp_alerts: []}
      - alertname: KeywardDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, instance: a}
            exp_annotations:
              summary: Prometheus cannot scrape Keyward on a.
              description: >-
                Run `systemctl status keyward` and `keyward doctor` on that host. If the agent
                serves, read the error on Prometheus's page of targets, and check the bearer token
                and the TLS certificate.
      - {alertname: KeywardDown, eval_time: 15m, exp_alerts: []}

  - name: no scrape job
    interval: 1m
    input_series:
      - series: up{job="node", instance="a"}
        values: 0x10
    alert_rule_test:
      - {alertname: KeywardMetricsAbsent, eval_time: 4m, exp_alerts: []}
      - alertname: KeywardMetricsAbsent
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward}
            exp_annotations:
              summary: Prometheus gets no Keyward metrics from any agent.
              description: &KeywardMetricsAbsent >-
                The other alerts cannot fire without them. Check that the scrape job is named
                keyward, that its targets are Keyward agents, and that no relabelling drops their
                metrics.
      - {alertname: KeywardDown, eval_time: 10m, exp_alerts: []}

  - name: a target that answers without the metrics
    interval: 1m
    input_series:
      - series: up{job="keyward", instance="a"}
        values: 1x10
      - series: up{job="keyward", instance="b"}
        values: 1x10
      - series: keyward_healthy{job="keyward", instance="b"}
        values: 1x10
      - series: up{job="keyward", instance="c"}
        values: 0x10
    alert_rule_test:
      - {alertname: KeywardMetricsAbsent, eval_time: 4m, exp_alerts: []}
      - alertname: KeywardMetricsAbsent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, instance: a}
            exp_annotations:
              summary: Prometheus gets no Keyward metrics from a.
              description: *KeywardMetricsAbsent

  - name: an agent that cannot serve, but not for a moment
    interval: 1m
    input_series:
      - series: keyward_healthy{job="keyward", instance="a"}
        values: 1x4 0x9 1x5
      - series: keyward_healthy{job="keyward", instance="b"}
        values: 1x7 0 1x12
    alert_rule_test:
      - {alertname: KeywardUnhealthy, eval_time: 6m, exp_alerts: []}
      - alertname: KeywardUnhealthy
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, instance: a}
            exp_annotations:
              summary: Keyward on a cannot serve.
              description: >-
                Run `keyward status` on that host for the cause and its remedy.
      - {alertname: KeywardUnhealthy, eval_time: 15m, exp_alerts: []}

  - name: each fault that holds
    interval: 1m
    input_series:
      - series: keyward_conditions{job="keyward", instance="a", condition="key_missing", level="fault"}
        values: 0x4 1x24 0x5
      - series: keyward_conditions{job="keyward", instance="a", condition="ca_failed", level="fault"}
        values: 0x4 4x24 0x5
      - series: keyward_conditions{job="keyward", instance="a", condition="disk_full", level="fault"}
        values: 0x35
    alert_rule_test:
      - {alertname: KeywardFault, eval_time: 6m, exp_alerts: []}
      - alertname: KeywardFault
        eval_time: 7m
        exp_alerts:
          - exp_labels:
              {severity: critical, job: keyward, instance: a, condition: key_missing, level: fault}
            exp_annotations:
              summary: Keyward on a has the fault key_missing.
              description: &KeywardFault >-
                Run `keyward status` on that host for the details and the remedy.
          - exp_labels:
              {severity: critical, job: keyward, instance: a, condition: ca_failed, level: fault}
            exp_annotations:
              summary: Keyward on a has the fault ca_failed.
              description: *KeywardFault
      - {alertname: KeywardWarning, eval_time: 29m, exp_alerts: []}
      - {alertname: KeywardFault, eval_time: 30m, exp_alerts: []}

  - name: warnings, except a pending CA and a moved clock
    interval: 1m
    input_series:
      - series: keyward_conditions{job="keyward", instance="a", condition="disk_low", level="warning"}
        values: 1x29 0x10
      - series: keyward_conditions{job="keyward", instance="a", condition="job_failing", level="warning"}
        values: 0x9 1x9 0x20
      - series: keyward_conditions{job="keyward", instance="a", condition="ca_pending", level="warning"}
        values: 1x40
      - series: keyward_conditions{job="keyward", instance="a", condition="clock_moved", level="warning"}
        values: 0x9 1x24 0x5
    alert_rule_test:
      - {alertname: KeywardWarning, eval_time: 14m, exp_alerts: []}
      - alertname: KeywardWarning
        eval_time: 29m
        exp_alerts:
          - exp_labels:
              {severity: warning, job: keyward, instance: a, condition: disk_low, level: warning}
            exp_annotations:
              summary: Keyward on a has the warning disk_low.
              description: *KeywardFault
      - {alertname: KeywardWarning, eval_time: 30m, exp_alerts: []}
      - {alertname: KeywardFault, eval_time: 29m, exp_alerts: []}
      - {alertname: KeywardClockMoved, eval_time: 9m, exp_alerts: []}
      - alertname: KeywardClockMoved
        eval_time: 15m
        exp_alerts:
          - exp_labels:
              {severity: info, job: keyward, instance: a, condition: clock_moved, level: warning}
            exp_annotations:
              summary: The clock of Keyward on a has jumped, so destruction waits.
              description: >-
                This is normal for a day after more than an hour of downtime. Check the host's
                clock. If it is wrong, set it right within that day, before keys and secrets are
                destroyed early.
      - {alertname: KeywardClockMoved, eval_time: 35m, exp_alerts: []}

  - name: no leader, but not a follower or a handover
    interval: 1m
    input_series:
      - series: keyward_leader{job="keyward", instance="a"}
        values: 1x9 0x30
      - series: keyward_leader{job="keyward", instance="b"}
        values: 0x11 1x7 0x20
    alert_rule_test:
      - {alertname: KeywardNoLeader, eval_time: 9m, exp_alerts: []}
      - {alertname: KeywardNoLeader, eval_time: 11m, exp_alerts: []}
      - {alertname: KeywardNoLeader, eval_time: 19m, exp_alerts: []}
      - alertname: KeywardNoLeader
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward}
            exp_annotations:
              summary: No Keyward agent runs the scheduled jobs.
              description: &KeywardNoLeader >-
                Rotation, replication and the publishing of CRLs have stopped. Check that the
                agents can write to the database and that Prometheus scrapes them all, and read
                `journalctl -u keyward`.

  - name: one deployment's leader does not stand in for another's
    interval: 1m
    input_series:
      - series: keyward_leader{job="keyward", instance="a", deployment="east"}
        values: 0x10
      - series: keyward_leader{job="keyward", instance="b", deployment="west"}
        values: 1x10
    alert_rule_test:
      - alertname: KeywardNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, deployment: east}
            exp_annotations:
              summary: No Keyward agent runs the scheduled jobs.
              description: *KeywardNoLeader

  - name: a third of the calls fail, or all of them
    interval: 1m
    input_series:
      - series: keyward_requests_total{job="keyward", instance="a", action="secretsmanager:GetSecretValue", outcome="success"}
        values: 0+120x60
      - series: keyward_requests_total{job="keyward", instance="a", action="secretsmanager:GetSecretValue", outcome="error"}
        values: 0+60x30 1800x29
      - series: keyward_requests_total{job="keyward", instance="a", action="secretsmanager:GetSecretValue", outcome="denied"}
        values: 0+6000x60
      - series: keyward_requests_total{job="keyward", instance="a", action="public:Fetch", outcome="success"}
        values: 0+6000x60
      - series: keyward_requests_total{job="keyward", instance="b", action="secretsmanager:GetSecretValue", outcome="error"}
        values: 0+60x30 1800x29
    alert_rule_test:
      - {alertname: KeywardHighErrorRate, eval_time: 10m, exp_alerts: []}
      - alertname: KeywardHighErrorRate
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: Over a quarter of the calls to Keyward on a fail.
              description: &KeywardHighErrorRate >-
                Run `keyward audit tail --outcome error` on that host to see which calls fail, and
                whether the agent or a caller is the cause.
          - exp_labels: {severity: warning, job: keyward, instance: b}
            exp_annotations:
              summary: Over a quarter of the calls to Keyward on b fail.
              description: *KeywardHighErrorRate
      - {alertname: KeywardHighErrorRate, eval_time: 40m, exp_alerts: []}

  - name: a small share of errors, a few on a quiet agent, and what anyone can cause
    interval: 1m
    input_series:
      - series: keyward_requests_total{job="keyward", instance="a", action="secretsmanager:GetSecretValue", outcome="success"}
        values: 0+600x30
      - series: keyward_requests_total{job="keyward", instance="a", action="secretsmanager:GetSecretValue", outcome="error"}
        values: 0+120x30
      - series: keyward_requests_total{job="keyward", instance="b", action="secretsmanager:GetSecretValue", outcome="error"}
        values: 0+2x30
      - series: keyward_requests_total{job="keyward", instance="c", action="secretsmanager:GetSecretValue", outcome="success"}
        values: 0+60x30
      - series: keyward_requests_total{job="keyward", instance="c", action="secretsmanager:GetSecretValue", outcome="denied"}
        values: 0+600x30
      - series: keyward_requests_total{job="keyward", instance="c", action="public:Fetch", outcome="error"}
        values: 0+600x30
    alert_rule_test:
      - {alertname: KeywardHighErrorRate, eval_time: 30m, exp_alerts: []}

  - name: 20 GB that fill in half a day, but not in a week
    interval: 1m
    input_series:
      - series: keyward_disk_free_bytes{job="keyward", instance="a", folder="audit"}
        values: 20000000000-28000000x180
      - series: keyward_disk_free_bytes{job="keyward", instance="a", folder="data"}
        values: 20000000000-2000000x180
    alert_rule_test:
      - {alertname: KeywardDiskFilling, eval_time: 30m, exp_alerts: []}
      - alertname: KeywardDiskFilling
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a, folder: audit}
            exp_annotations:
              summary: The disk of Keyward's audit folder on a will be full within a day.
              description: >-
                Calls fail on a full disk. Free some space, enlarge the disk, or lower the audit
                log's limits. `keyward audit tail` shows whether one caller is filling the log.

  - name: one large file is no trend
    interval: 1m
    input_series:
      - series: keyward_disk_free_bytes{job="keyward", instance="a", folder="data"}
        values: 20000000000x89 5000000000x120
    alert_rule_test:
      - {alertname: KeywardDiskFilling, eval_time: 120m, exp_alerts: []}
      - {alertname: KeywardDiskFilling, eval_time: 148m, exp_alerts: []}
      - {alertname: KeywardDiskFilling, eval_time: 149m, exp_alerts: []}
      - {alertname: KeywardDiskFilling, eval_time: 150m, exp_alerts: []}
      - {alertname: KeywardDiskFilling, eval_time: 151m, exp_alerts: []}

  - name: a backup that stops, but not a daily one
    interval: 5m
    input_series:
      - series: keyward_last_backup_timestamp_seconds{job="keyward", instance="a"}
        values: 1x599 180000x12
      - series: keyward_last_backup_timestamp_seconds{job="keyward", instance="b"}
        values: 1x287 86400x287 172800x36
    alert_rule_test:
      - {alertname: KeywardBackupOld, eval_time: 47h, exp_alerts: []}
      - alertname: KeywardBackupOld
        eval_time: 49h
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: The last backup of Keyward on a is over two days old.
              description: >-
                Run `keyward backup FILE`, and find out why the regular backup has stopped.
      - {alertname: KeywardBackupOld, eval_time: 50h, exp_alerts: []}
      - {alertname: KeywardNeverBackedUp, eval_time: 49h, exp_alerts: []}

  - name: no backup ever
    interval: 5m
    input_series:
      - series: keyward_last_backup_timestamp_seconds{job="keyward", instance="a"}
        values: 0x599 180000x12
    alert_rule_test:
      - {alertname: KeywardNeverBackedUp, eval_time: 30m, exp_alerts: []}
      - alertname: KeywardNeverBackedUp
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: Keyward on a has no backup on record.
              description: >-
                Run `keyward backup FILE` every day, and keep the files on another machine.
      - {alertname: KeywardBackupOld, eval_time: 49h, exp_alerts: []}
      - {alertname: KeywardNeverBackedUp, eval_time: 50h, exp_alerts: []}

  - name: an audit log that is not signed, until it is
    interval: 1m
    input_series:
      - series: keyward_audit_records_unsigned{job="keyward", instance="a"}
        values: 1+4x89 2+4x10
    alert_rule_test:
      - {alertname: KeywardAuditLogUnsigned, eval_time: 59m, exp_alerts: []}
      - alertname: KeywardAuditLogUnsigned
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: Keyward on a has not signed its audit log for an hour.
              description: >-
                A change to the newest lines could go unnoticed. Run `keyward status` on that host
                to check the default device, which signs them, and read `journalctl -u keyward`.
      - {alertname: KeywardAuditLogUnsigned, eval_time: 90m, exp_alerts: []}

  - name: checkpoints under a growing load, and between all scrapes
    interval: 1m
    input_series:
      - series: keyward_audit_records_unsigned{job="keyward", instance="a"}
        values: 10+10x19 20+20x19 30+30x19 40+40x19 50+50x19
      - series: keyward_audit_records_unsigned{job="keyward", instance="b"}
        values: 1x99
    alert_rule_test:
      - {alertname: KeywardAuditLogUnsigned, eval_time: 75m, exp_alerts: []}
      - {alertname: KeywardAuditLogUnsigned, eval_time: 99m, exp_alerts: []}

  - name: a CRL of one day that is renewed on time
    interval: 5m
    input_series:
      - series: keyward_crl_expiry_timestamp_seconds{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 86400x144 129600x143 172800x10
      - series: keyward_ca_expiry_timestamp_seconds{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 9000000x300
    alert_rule_test:
      - {alertname: KeywardCrlLapsing, eval_time: 12h, exp_alerts: []}
      - {alertname: KeywardCrlLapsing, eval_time: 24h, exp_alerts: []}

  - name: a CRL that is not renewed, until its CA has expired
    interval: 5m
    input_series:
      - series: keyward_crl_expiry_timestamp_seconds{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 86400x330
      - series: keyward_ca_expiry_timestamp_seconds{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 93600x330
    alert_rule_test:
      - {alertname: KeywardCrlLapsing, eval_time: 14h, exp_alerts: []}
      - alertname: KeywardCrlLapsing
        eval_time: 14h20m
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, instance: a, ca: arn-1, name: Root}
            exp_annotations:
              summary: The CRL of Root lapses within ten hours, or has lapsed.
              description: &KeywardCrlLapsing >-
                Clients that check a lapsed CRL refuse all of the CA's certificates. Run `keyward
                status` on a to see why the CA cannot sign a new one.
      - alertname: KeywardCrlLapsing
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: critical, job: keyward, instance: a, ca: arn-1, name: Root}
            exp_annotations:
              summary: The CRL of Root lapses within ten hours, or has lapsed.
              description: *KeywardCrlLapsing
      - {alertname: KeywardCrlLapsing, eval_time: 27h, exp_alerts: []}

  - name: certificates that end soon, until they are replaced
    interval: 1m
    input_series:
      - series: keyward_ca_certificates_expiring{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 3x89 0x10
      - series: keyward_ca_certificates_expiring{job="keyward", instance="a", ca="arn-2", name="Other"}
        values: 0x100
    alert_rule_test:
      - {alertname: KeywardCertificatesExpiring, eval_time: 59m, exp_alerts: []}
      - alertname: KeywardCertificatesExpiring
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a, ca: arn-1, name: Root}
            exp_annotations:
              summary: >-
                Root has certificates that end soon and are not replaced: 3.
              description: >-
                Find them with `keyward cert list --ca arn-1 --expires-within 30d`. Renew those
                that are in use, and revoke the others.
      - {alertname: KeywardCertificatesExpiring, eval_time: 90m, exp_alerts: []}

  - name: a fresh 30-day certificate is within an anchor's threshold, and raises nothing
    interval: 1m
    input_series:
      - series: keyward_expiring_certificates{job="keyward", instance="a", trust_anchor="t1", event="END_ENTITY_CERTIFICATE_EXPIRY"}
        values: 1x120
      - series: keyward_expiring_certificates{job="keyward", instance="a", trust_anchor="t1", event="CA_CERTIFICATE_EXPIRY"}
        values: 0x120
      - series: keyward_ca_certificates_expiring{job="keyward", instance="a", ca="arn-1", name="Root"}
        values: 0x120
    alert_rule_test:
      - {alertname: KeywardCertificatesExpiring, eval_time: 2h, exp_alerts: []}
      - {alertname: KeywardTrustAnchorExpiring, eval_time: 2h, exp_alerts: []}

  - name: an anchor's CA that ends soon
    interval: 1m
    input_series:
      - series: keyward_expiring_certificates{job="keyward", instance="a", trust_anchor="t1", event="CA_CERTIFICATE_EXPIRY"}
        values: 1x60
    alert_rule_test:
      - alertname: KeywardTrustAnchorExpiring
        eval_time: 1h
        exp_alerts:
          - exp_labels:
              {severity: info, job: keyward, instance: a, trust_anchor: t1, event: CA_CERTIFICATE_EXPIRY}
            exp_annotations:
              summary: A CA of the trust anchor t1 is near its end, or past it.
              description: >-
                Its certificates get no sessions after that. Renew the CA's certificate, and
                update the trust anchor if it holds a copy.

  - name: secrets that miss their window, until they rotate
    interval: 1m
    input_series:
      - series: keyward_rotations_overdue{job="keyward", instance="a"}
        values: 0x9 2x19 0x5
    alert_rule_test:
      - {alertname: KeywardRotationOverdue, eval_time: 20m, exp_alerts: []}
      - alertname: KeywardRotationOverdue
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: >-
                Keyward on a has secrets past their rotation window: 2.
              description: >-
                Run `keyward audit tail --action RunRotationStep --json` on the agent that runs
                the scheduled jobs to see why. Mend the cause, then call RotateSecret.
      - {alertname: KeywardRotationOverdue, eval_time: 30m, exp_alerts: []}

  - name: a replica that stays behind, but not one that catches up
    interval: 1m
    input_series:
      - series: keyward_replication_lag_seconds{job="keyward", instance="a"}
        values: 0+60x29 0x5
      - series: keyward_replication_lag_seconds{job="keyward", instance="b"}
        values: 0+60x14 0+60x14 0x5
    alert_rule_test:
      - {alertname: KeywardReplicationLagging, eval_time: 15m, exp_alerts: []}
      - alertname: KeywardReplicationLagging
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: keyward, instance: a}
            exp_annotations:
              summary: A replica of a secret on a is over 15 minutes behind.
              description: >-
                Its readers may get an old value. DescribeSecret gives the cause under
                ReplicationStatus. Check that the peer is up and accepts this agent's bearer
                token.
      - {alertname: KeywardReplicationLagging, eval_time: 30m, exp_alerts: []}
