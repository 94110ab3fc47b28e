# Alert rules for Prometheus. They expect `ccbmgr web` to be scraped by a job named ccbmgr.
groups:
  - name: ccbmgr
    rules:
      - alert: CcbAlarm
        expr: ccbmgr_alarm == 1
        labels: {severity: critical}
        annotations:
          summary: "The CCB has the alarm {{ $labels.id }}. Run `ccbmgr status`, then `ccbmgr ack`."

      - alert: CcbManagerDown
        expr: ccbmgr_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The CCB manager does not answer, so no scan is recorded."

      - alert: CcbNotMonitored
        expr: up{job="ccbmgr"} == 0 or absent(up{job="ccbmgr"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "`ccbmgr web` cannot be scraped, so the CCB's alarms reach nobody."

      - alert: CcbMessage
        expr: >
          ccbmgr_message{level=~"Warning|Error|Fault|Fatal"}
          unless on (job, instance, id) (ccbmgr_alarm or ccbmgr_shelved)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The CCB's message {{ $labels.id }} still stands. Run `ccbmgr status`."

      - alert: CcbDiskLow
        expr: ccbmgr_disk_free_bytes < 10e9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The CCB's data disk has less than 10 GB free."
