# promtool test rules config/prometheus/rules.test.yml
# Each rule fires for the station "bad", and not for the look-alike "good".
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'mca_alarm_severity{station="bad",detector="nai",kind="gain-drift",line="cs137"}', values: "2x5" }
      - { series: 'mca_alarm_acknowledged{station="bad",detector="nai",kind="gain-drift",line="cs137"}', values: "0x5" }
      - { series: 'mca_alarm_severity{station="bad",detector="nai",kind="resolution",line="cs137"}', values: "1x5" }
      - { series: 'mca_alarm_severity{station="good",kind="broker"}', values: "2x5" }
      - { series: 'mca_alarm_acknowledged{station="good",kind="broker"}', values: "1x5" }
      - { series: 'mca_alarm_severity{station="good",kind="overload"}', values: "1x5" }
      - { series: 'mca_alarm_acknowledged{station="good",kind="overload"}', values: "1x5" }
    alert_rule_test:
      - alertname: McaAlarm
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, station: bad, detector: nai, kind: gain-drift, line: cs137 }
            exp_annotations: { summary: "bad nai: gain-drift cs137" }
      - alertname: McaWarning
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, station: bad, detector: nai, kind: resolution, line: cs137 }
            exp_annotations: { summary: "bad nai: resolution cs137" }

  - interval: 1m
    input_series:
      - { series: 'up{job="mca-daq",instance="bad"}', values: "1 0x9" }
      - { series: 'up{job="mca-daq",instance="good"}', values: "1 1 1 1 0 0" }
    alert_rule_test:
      - alertname: McaStationDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: mca-daq, instance: bad }
            exp_annotations: { summary: "The station at bad does not answer, so it raises no alarms" }

  - interval: 1m
    input_series:
      - { series: 'mca_detector_last_result_timestamp_seconds{station="bad",detector="nai"}', values: "0x10" }
      - { series: 'mca_detector_interval_seconds{station="bad",detector="nai"}', values: "5x10" }
      - { series: 'mca_detector_up{station="bad",detector="nai"}', values: "1x10" }
      - { series: 'mca_detector_paused{station="bad",detector="nai"}', values: "0x10" }
      - { series: 'mca_detector_last_result_timestamp_seconds{station="good",detector="nai"}', values: "0x10" }
      - { series: 'mca_detector_interval_seconds{station="good",detector="nai"}', values: "600x10" }
      - { series: 'mca_detector_up{station="good",detector="nai"}', values: "1x10" }
      - { series: 'mca_detector_paused{station="good",detector="nai"}', values: "0x10" }
    alert_rule_test:
      - alertname: McaNoResults
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, station: bad, detector: nai }
            exp_annotations: { summary: "bad nai is acquiring but gives no results" }

  - interval: 1m
    input_series:
      - { series: 'mca_broker_connected{station="bad"}', values: "0x10" }
      - { series: 'mca_broker_connected{station="good"}', values: "1x7 0x2" }
    alert_rule_test:
      - alertname: McaBrokerAway
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, station: bad }
            exp_annotations: { summary: "bad cannot reach its broker; its results wait in its store" }

  - interval: 1m
    input_series:
      - { series: 'mca_outbox_depth{station="bad"}', values: "20000+100x30" }
      - { series: 'mca_broker_connected{station="bad"}', values: "1x30" }
      - { series: 'mca_outbox_depth{station="good"}', values: "90000-100x30" }
      - { series: 'mca_broker_connected{station="good"}', values: "1x30" }
    alert_rule_test:
      - alertname: McaOutboxGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, station: bad }
            exp_annotations: { summary: "The broker takes results more slowly than bad makes them" }

  - interval: 1m
    input_series:
      - { series: 'mca_detector_reconnections_total{station="bad",detector="nai"}', values: "0+1x30" }
      - { series: 'mca_detector_reconnections_total{station="good",detector="nai"}', values: "50x15 52x14" }
    alert_rule_test:
      - alertname: McaDeviceFlapping
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, station: bad, detector: nai }
            exp_annotations: { summary: "bad nai keeps reconnecting; check its cable" }

  - interval: 1m
    input_series:
      - { series: 'mca_detector_held{station="bad",detector="nai"}', values: "1x1500" }
      - { series: 'mca_detector_held{station="good",detector="nai"}', values: "0x500 1x999" }
    alert_rule_test:
      - alertname: McaLongHold
        eval_time: 25h
        exp_alerts:
          - exp_labels: { severity: warning, station: bad, detector: nai }
            exp_annotations: { summary: "bad nai has been held or paused for a day" }
