# The alerts expect the job to be called clewdb.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: clewdb
    scheme: https
    authorization:
      # From `clewdb token create --role read`.
      credentials_file: clewdb.token
    static_configs:
      - targets: [db1.example.com:7433, db2.example.com:7433, db3.example.com:7433]
