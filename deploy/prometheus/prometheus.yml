# List the --metrics address of each daemon. The alerts look for jobs whose names begin with kiss.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: kiss-emulator
    static_configs:
      - targets: ["127.0.0.1:9100"]
  - job_name: kiss-agent
    static_configs:
      - targets: ["127.0.0.1:9101", "127.0.0.1:9102"]
  - job_name: kiss-bridge
    static_configs:
      - targets: []
