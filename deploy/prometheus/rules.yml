groups:
  - name: skyledger
    rules:
      - alert: NoWorker
        expr: absent(up{job="skyledger"} == 1)
        for: 2m
        annotations: {summary: "No worker answers. Input waits in Kafka."}
      - alert: FallingBehind
        expr: sum(skyledger_consumer_lag_messages) > 1000 and deriv(sum(skyledger_consumer_lag_messages)[10m:1m]) >= 0
        for: 10m
        annotations: {summary: "Input is not being worked off. Check Redis, or add a worker."}
      - alert: OutputsStuck
        expr: min_over_time(max(skyledger_outbox_depth_messages)[10m:1m]) > 10000
        annotations: {summary: "Outputs wait in Redis. Check Kafka."}
      - alert: SensorBlind
        expr: min by (sensor) (skyledger_sensor_healthy) == 0
        for: 10m
        annotations: {summary: "{{ $labels.sensor }} sees almost nothing that it should."}
      - alert: InputRejected
        expr: sum(increase(skyledger_rejects_total[15m])) > 0
        annotations: {summary: "Input was rejected. The rejects topic says why."}
      - alert: PoolOverflowing
        expr: sum(rate(skyledger_pool_dropped_total[30m])) > 10
        for: 30m
        annotations: {summary: "Arcs are dropped before they can be linked. Raise max_arcs."}
