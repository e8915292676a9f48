rule_files: [rules.yml]
tests:
  - name: all is well
    interval: 1m
    input_series:
      - {series: 'up{job="skyledger"}', values: 1x60}
      - {series: skyledger_consumer_lag_messages, values: 9000-100x60}
      - {series: skyledger_outbox_depth_messages, values: 50000 0x59}
      - {series: 'skyledger_sensor_healthy{sensor="north"}', values: 1x60}
      - {series: skyledger_rejects_total, values: 3x60}
      - {series: skyledger_pool_dropped_total, values: 0+10x60}
      - {series: skyledger_ready, values: 0 0 1x58}
      - {series: skyledger_last_input_timestamp_seconds, values: 0x60}
      - {series: skyledger_expired_messages, values: 0x60}
      - {series: skyledger_set_aside_messages, values: 2x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 50m, exp_samples: []}
  - name: all is wrong
    interval: 1m
    input_series:
      - {series: 'up{job="skyledger"}', values: 0x60}
      - {series: skyledger_consumer_lag_messages, values: 2000+100x60}
      - {series: skyledger_outbox_depth_messages, values: 50000x60}
      - {series: 'skyledger_sensor_healthy{sensor="north"}', values: 0x60}
      - {series: skyledger_rejects_total, values: 0+1x60}
      - {series: skyledger_pool_dropped_total, values: 0+6000x60}
      - {series: skyledger_ready, values: 0x60}
      - {series: skyledger_last_input_timestamp_seconds, values: -90000x60}
      - {series: skyledger_expired_messages, values: _x45 7x15}
      - {series: skyledger_set_aside_messages, values: 0x45 1x15}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: [{labels: "{}", value: 10}]
    alert_rule_test:
      - eval_time: 50m
        alertname: SensorBlind
        exp_alerts:
          - exp_labels: {sensor: north}
            exp_annotations: {summary: north sees almost nothing that it should.}
