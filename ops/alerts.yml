# Prometheus alert rules. Each names its section of the runbook.
groups:
  - name: clewdb
    rules:
      - alert: ClewDBNodeDown
        expr: up{job="clewdb"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          runbook: ops/runbook.md#a-node-is-lost

      - alert: ClewDBPeerUnreachable
        expr: clewdb_cluster_unreachable_nodes > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of its peers"
          runbook: ops/runbook.md#a-node-is-lost

      - alert: ClewDBClockSkewed
        expr: clewdb_clock_skewed == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has a clock too far from its peers' to take writes"
          runbook: ops/runbook.md#a-clock-is-wrong

      - alert: ClewDBClockDrifting
        expr: clewdb_clock_skew_seconds > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a clock {{ $value }} s from most of its peers'"
          runbook: ops/runbook.md#a-clock-is-wrong

      - alert: ClewDBStorageFailing
        expr: clewdb_storage_failures > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk"
          runbook: ops/runbook.md#a-disk-is-full

      - alert: ClewDBDamagedFile
        expr: clewdb_storage_damaged_tables > 0 or clewdb_repair_damaged_partitions > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has damage that it has not mended"
          runbook: ops/runbook.md#a-file-is-damaged

      - alert: ClewDBWritesHeldBack
        expr: avg_over_time(clewdb_storage_backpressure_ratio[5m]) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is holding writers back until compaction catches up"
          runbook: ops/runbook.md#a-node-is-slow

      - alert: ClewDBSlowSyncs
        expr: >-
          histogram_quantile(0.99, rate(clewdb_storage_log_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes {{ $value | humanizeDuration }} to sync its log (p99)"
          runbook: ops/runbook.md#a-node-is-slow

      - alert: ClewDBSlowRequests
        expr: >-
          histogram_quantile(0.99, rate(clewdb_request_duration_seconds_bucket{operation=~"get|write|search"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes {{ $value | humanizeDuration }} for a {{ $labels.operation }} (p99)"
          runbook: ops/runbook.md#a-node-is-slow

      - alert: ClewDBIndexBehind
        expr: min_over_time(clewdb_index_backlog[5m]) > 2048
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is behind in indexing {{ $labels.collection }}"
          runbook: ops/runbook.md#a-node-is-slow

      - alert: ClewDBRequestsFailing
        expr: >-
          sum by (job, instance) (rate(clewdb_request_errors_total{kind=~"Unavailable|Overloaded|OutcomeUnknown|Corruption|Io"}[5m]))
          / sum by (job, instance) (rate(clewdb_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests"
          runbook: ops/runbook.md#requests-fail

      - alert: ClewDBActorCrashing
        expr: increase(clewdb_actor_crashes_total[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting {{ $labels.actor }}"
          runbook: ops/runbook.md#an-actor-keeps-restarting

      - alert: ClewDBSetAside
        expr: clewdb_set_aside_documents + clewdb_set_aside_indexes > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has set aside documents or an index of {{ $labels.collection }}"
          runbook: ops/runbook.md#something-is-set-aside

      - alert: ClewDBWriteUnfinished
        expr: increase(clewdb_unfinished_writes_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gave up a write whose caller had left"
          runbook: ops/runbook.md#a-write-was-left-unfinished

      - alert: ClewDBHintsDropped
        expr: increase(clewdb_hints_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has dropped hints, which leaves those writes to repair"
          runbook: ops/runbook.md#repair-is-behind

      - alert: ClewDBRepairBehind
        # The timestamp is 0 until a node's first round since it started.
        expr: >-
          (time() - (clewdb_repair_last_success_timestamp_seconds > 0) > 3600
          or clewdb_repair_last_success_timestamp_seconds == 0
          and clewdb_repair_last_success_timestamp_seconds offset 1h == 0)
          unless clewdb_repair_expected == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has finished no round of repair for over an hour"
          runbook: ops/runbook.md#repair-is-behind

      - alert: ClewDBDamageFound
        expr: clewdb_storage_damaged_files_total > 0 unless clewdb_storage_damaged_files_total == clewdb_storage_damaged_files_total offset 1d
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has found damage in the last day, so its disk may be failing"
          runbook: ops/runbook.md#a-file-is-damaged

      - alert: ClewDBScrubBehind
        expr: time() - clewdb_scrub_last_success_timestamp_seconds > 2 * clewdb_scrub_interval_seconds
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not finished a scrub in twice its scrub-interval"
          runbook: ops/runbook.md#a-scrub-is-behind
