# promtool test rules ops/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: repair is behind if it has stopped or never finished, and only where it should run
    interval: 1m
    input_series:
      - series: clewdb_repair_last_success_timestamp_seconds{instance="never"}
        values: 0x120
      - series: clewdb_repair_expected{instance="never"}
        values: 1x120
      - series: clewdb_repair_last_success_timestamp_seconds{instance="stopped"}
        values: 60x120
      - series: clewdb_repair_expected{instance="stopped"}
        values: 1x120
      - series: clewdb_repair_last_success_timestamp_seconds{instance="healthy"}
        values: 0+60x120
      - series: clewdb_repair_expected{instance="healthy"}
        values: 1x120
      - series: clewdb_repair_last_success_timestamp_seconds{instance="restarted"}
        values: 0+60x60 0x60
      - series: clewdb_repair_expected{instance="restarted"}
        values: 1x120
      - series: clewdb_repair_last_success_timestamp_seconds{instance="lone-or-off"}
        values: 0x120
      - series: clewdb_repair_expected{instance="lone-or-off"}
        values: 0x120
      - series: clewdb_repair_last_success_timestamp_seconds{instance="off-and-repaired-once"}
        values: 60x120
      - series: clewdb_repair_expected{instance="off-and-repaired-once"}
        values: 0x120
    alert_rule_test:
      - alertname: ClewDBRepairBehind
        eval_time: 45m
      - alertname: ClewDBRepairBehind
        eval_time: 90m
        exp_alerts:
          - exp_labels: { instance: never, severity: warning }
            exp_annotations:
              summary: never has finished no round of repair for over an hour
              runbook: ops/runbook.md#repair-is-behind
          - exp_labels: { instance: stopped, severity: warning }
            exp_annotations:
              summary: stopped has finished no round of repair for over an hour
              runbook: ops/runbook.md#repair-is-behind
