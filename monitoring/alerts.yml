# Prometheus alert rules for Keyward. They expect the scrape job to be named "keyward".
#
# critical: callers are failing, or soon will be. warning: act within a day. info: worth a look.
#
# Agents that share a database each report its state, so an alert about it comes once from each.
# Check changes with `promtool test rules alerts_test.yml`.
groups:
  - name: keyward-agent
    rules:
      - alert: KeywardDown
        expr: up{job="keyward"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape Keyward on {{ $labels.instance }}.
          description: >-
            Run `systemctl status keyward` and `keyward doctor` on that host. If the agent serves,
            read the error on Prometheus's page of targets, and check the bearer token and the TLS
            certificate.

      - alert: KeywardMetricsAbsent
        expr: absent(up{job="keyward"}) or (up{job="keyward"} == 1 unless keyward_healthy)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus gets no Keyward metrics from {{ or $labels.instance "any agent" }}.
          description: >-
            The other alerts cannot fire without them. Check that the scrape job is named keyward,
            that its targets are Keyward agents, and that no relabelling drops their metrics.

      - alert: KeywardUnhealthy
        expr: keyward_healthy == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Keyward on {{ $labels.instance }} cannot serve.
          description: Run `keyward status` on that host for the cause and its remedy.

      - alert: KeywardFault
        expr: keyward_conditions{level="fault"} > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Keyward on {{ $labels.instance }} has the fault {{ $labels.condition }}.
          description: Run `keyward status` on that host for the details and the remedy.

      # A CA may wait for its certificate for as long as it likes. The clock has its own alert.
      - alert: KeywardWarning
        expr: keyward_conditions{level="warning", condition!~"ca_pending|clock_moved"} > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Keyward on {{ $labels.instance }} has the warning {{ $labels.condition }}.
          description: Run `keyward status` on that host for the details and the remedy.

      # This does not wait out the normal day, since that day is the time to mend a wrong clock.
      - alert: KeywardClockMoved
        expr: keyward_conditions{condition="clock_moved"} > 0
        for: 5m
        labels:
          severity: info
        annotations:
          summary: The clock of Keyward on {{ $labels.instance }} has jumped, so destruction waits.
          description: >-
            This is normal for a day after more than an hour of downtime. Check the host's clock.
            If it is wrong, set it right within that day, before keys and secrets are destroyed early.

      # Agents whose target labels differ only in `instance` count as one deployment.
      - alert: KeywardNoLeader
        expr: max without (instance) (keyward_leader) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No Keyward agent runs the scheduled jobs.
          description: >-
            Rotation, replication and the publishing of CRLs have stopped. Check that the agents can
            write to the database and that Prometheus scrapes them all, and read
            `journalctl -u keyward`.

      # Errors include callers' mistakes, such as a name that does not exist, so the bar is high.
      # Denials and the public routes are left out, because anyone can cause those.
      - alert: KeywardHighErrorRate
        expr: |
          sum without (action, outcome) (
            rate(keyward_requests_total{outcome="error", action!~"public:.*"}[5m])
          ) > 0.1
          and
          sum without (action, outcome) (
            rate(keyward_requests_total{outcome="error", action!~"public:.*"}[5m])
          )
          /
          sum without (action, outcome) (
            rate(keyward_requests_total{outcome!="denied", action!~"public:.*"}[5m])
          ) > 0.25
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over a quarter of the calls to Keyward on {{ $labels.instance }} fail.
          description: >-
            Run `keyward audit tail --outcome error` on that host to see which calls fail, and
            whether the agent or a caller is the cause.

  - name: keyward-data
    rules:
      # The wait is as long as the range, so that one large file does not count as a trend.
      - alert: KeywardDiskFilling
        expr: predict_linear(keyward_disk_free_bytes[1h], 24 * 3600) < 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: >-
            The disk of Keyward's {{ $labels.folder }} folder on {{ $labels.instance }} will be full
            within a day.
          description: >-
            Calls fail on a full disk. Free some space, enlarge the disk, or lower the audit log's
            limits. `keyward audit tail` shows whether one caller is filling the log.

      - alert: KeywardBackupOld
        expr: time() - (keyward_last_backup_timestamp_seconds > 0) > 2 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The last backup of Keyward on {{ $labels.instance }} is over two days old.
          description: Run `keyward backup FILE`, and find out why the regular backup has stopped.

      - alert: KeywardNeverBackedUp
        expr: keyward_last_backup_timestamp_seconds == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Keyward on {{ $labels.instance }} has no backup on record.
          description: Run `keyward backup FILE` every day, and keep the files on another machine.

      # Every scrape adds a line, so the count is seldom 0. It falls at each checkpoint.
      # Lengthen both hours if `audit.checkpoint_seconds` is over 3600.
      - alert: KeywardAuditLogUnsigned
        expr: |
          keyward_audit_records_unsigned > keyward_audit_records_unsigned offset 1h
          and resets(keyward_audit_records_unsigned[1h]) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Keyward on {{ $labels.instance }} has not signed its audit log for an hour.
          description: >-
            A change to the newest lines could go unnoticed. Run `keyward status` on that host to
            check the default device, which signs them, and read `journalctl -u keyward`.

  - name: keyward-certificates
    rules:
      # The shortest CRL lasts a day and is renewed halfway, so a healthy one has 12 hours left.
      # An expired CA has no CRL to renew, and shows as a fault.
      - alert: KeywardCrlLapsing
        expr: |
          keyward_crl_expiry_timestamp_seconds - time() < 10 * 3600
          unless keyward_ca_expiry_timestamp_seconds < time()
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: The CRL of {{ $labels.name }} lapses within ten hours, or has lapsed.
          description: >-
            Clients that check a lapsed CRL refuse all of the CA's certificates. Run `keyward status`
            on {{ $labels.instance }} to see why the CA cannot sign a new one.

      - alert: KeywardCertificatesExpiring
        expr: keyward_ca_certificates_expiring > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.name }} has certificates that end soon and are not replaced: {{ $value }}."
          description: >-
            Find them with `keyward cert list --ca {{ $labels.ca }} --expires-within 30d`.
            Renew those that are in use, and revoke the others.

      # Only the anchor's CAs: its threshold, 45 days by default, can exceed a workload
      # certificate's whole life.
      - alert: KeywardTrustAnchorExpiring
        expr: keyward_expiring_certificates{event="CA_CERTIFICATE_EXPIRY"} > 0
        for: 1h
        labels:
          severity: info
        annotations:
          summary: A CA of the trust anchor {{ $labels.trust_anchor }} is near its end, or past it.
          description: >-
            Its certificates get no sessions after that. Renew the CA's certificate, and update the
            trust anchor if it holds a copy.

  - name: keyward-secrets
    rules:
      - alert: KeywardRotationOverdue
        expr: keyward_rotations_overdue > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Keyward on {{ $labels.instance }} has secrets past their rotation window: {{ $value }}."
          description: >-
            Run `keyward audit tail --action RunRotationStep --json` on the agent that runs the
            scheduled jobs to see why. Mend the cause, then call RotateSecret.

      - alert: KeywardReplicationLagging
        expr: keyward_replication_lag_seconds > 15 * 60
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A replica of a secret on {{ $labels.instance }} is over 15 minutes behind.
          description: >-
            Its readers may get an old value. DescribeSecret gives the cause under
            ReplicationStatus. Check that the peer is up and accepts this agent's bearer token.
