# Drift is judged by the daemon's sequential test. A threshold on mca_line_drift_percent would
# fire on noise, so these rules pass the daemon's own alarms on, and watch the daemon itself.
groups:
  - name: mca-daq
    rules:
      - alert: McaAlarm
        expr: mca_alarm_severity == 2 unless mca_alarm_acknowledged == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.station }} {{ $labels.detector }}: {{ $labels.kind }} {{ $labels.line }}"

      - alert: McaWarning
        expr: mca_alarm_severity == 1 unless mca_alarm_acknowledged == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.station }} {{ $labels.detector }}: {{ $labels.kind }} {{ $labels.line }}"

      - alert: McaStationDown
        expr: up{job="mca-daq"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The station at {{ $labels.instance }} does not answer, so it raises no alarms"

      - alert: McaNoResults
        expr: >
          time() - mca_detector_last_result_timestamp_seconds > 60 + 3 * mca_detector_interval_seconds
          and mca_detector_up == 1 and mca_detector_paused == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.station }} {{ $labels.detector }} is acquiring but gives no results"

      - alert: McaBrokerAway
        expr: mca_broker_connected == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.station }} cannot reach its broker; its results wait in its store"

      - alert: McaOutboxGrowing
        expr: mca_outbox_depth > 10000 and deriv(mca_outbox_depth[15m]) > 0 and mca_broker_connected == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The broker takes results more slowly than {{ $labels.station }} makes them"

      - alert: McaDeviceFlapping
        expr: increase(mca_detector_reconnections_total[1h]) > 10
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.station }} {{ $labels.detector }} keeps reconnecting; check its cable"

      - alert: McaLongHold
        expr: mca_detector_held == 1 or mca_detector_paused == 1
        for: 24h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.station }} {{ $labels.detector }} has been held or paused for a day"
