# prometheus --config.file config/prometheus/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: mca-daq
    static_configs:
      - targets: ["127.0.0.1:8080"] # one for each station
    # For stations that have a token:
    # authorization:
    #   credentials_file: /etc/prometheus/mca-daq-token
