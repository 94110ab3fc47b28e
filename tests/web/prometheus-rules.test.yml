# For `promtool test rules`.
rule_files: [../../config/prometheus-rules.yml]
tests:
  - name: a quiet night, with a brief restart, a notice, and a shelved warning
    interval: 1m
    input_series:
      - {series: 'up{job="ccbmgr"}', values: 1+0x20}
      - {series: 'ccbmgr_up{job="ccbmgr"}', values: 1+0x18 0 1}
      - {series: 'ccbmgr_disk_free_bytes{job="ccbmgr"}', values: 11e9+0x20}
      - {series: 'ccbmgr_message{job="ccbmgr",id="ygor.client",level="Notice"}', values: 1+0x20}
      - {series: 'ccbmgr_message{job="ccbmgr",id="console",level="Warning"}', values: 1+0x20}
      - {series: 'ccbmgr_shelved{job="ccbmgr",id="console"}', values: 1+0x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 19m, exp_samples: []}
      - {expr: 'ALERTS', eval_time: 20m, exp_samples: []}

  - name: a port dies, and the alarm is acknowledged a quarter of an hour later
    interval: 1m
    input_series:
      - {series: 'up{job="ccbmgr"}', values: 1+0x30}
      - {series: 'ccbmgr_message{job="ccbmgr",id="data.no_signal",level="Error"}', values: 1+0x30}
      - {series: 'ccbmgr_alarm{job="ccbmgr",id="data.no_signal",level="Error"}', values: 1+0x14 stale}
    alert_rule_test:
      - alertname: CcbAlarm
        eval_time: 0m
        exp_alerts:
          - exp_labels: {job: ccbmgr, id: data.no_signal, level: Error, severity: critical}
            exp_annotations:
              summary: "The CCB has the alarm data.no_signal. Run `ccbmgr status`, then `ccbmgr ack`."
      - {alertname: CcbMessage, eval_time: 14m, exp_alerts: []}
      - {alertname: CcbAlarm, eval_time: 15m, exp_alerts: []}
      - alertname: CcbMessage
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ccbmgr, id: data.no_signal, level: Error, severity: warning}
            exp_annotations:
              summary: "The CCB's message data.no_signal still stands. Run `ccbmgr status`."

  - name: of three CCBs, one has no daemon, one no web process, and one a full disk
    interval: 1m
    input_series:
      - {series: 'ccbmgr_up{job="ccbmgr",instance="a"}', values: 0+0x10}
      - {series: 'up{job="ccbmgr",instance="b"}', values: 0+0x10}
      - {series: 'ccbmgr_disk_free_bytes{job="ccbmgr",instance="c"}', values: 9e9+0x10}
    promql_expr_test:
      - expr: sum by (alertname, instance, severity) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="CcbManagerDown",instance="a",severity="critical"}', value: 1}
          - {labels: '{alertname="CcbNotMonitored",instance="b",severity="critical"}', value: 1}
          - {labels: '{alertname="CcbDiskLow",instance="c",severity="warning"}', value: 1}

  - name: nothing is scraped at all
    interval: 1m
    input_series:
      - {series: 'up{job="another"}', values: 1+0x10}
    promql_expr_test:
      - expr: sum by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="CcbNotMonitored"}', value: 1}]
