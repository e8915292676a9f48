groups:
  - name: skyledger
    rules:
      - alert: NoWorker
        expr: absent(up{job="skyledger"} == 1)
        for: 2m
        annotations: {summary: "No worker answers. Input waits in Kafka."}
      - alert: NotReady
        expr: skyledger_ready == 0
        for: 5m
        annotations: {summary: "A worker cannot take input or publish. Its /readyz says why."}
      - alert: FallingBehind
        expr: sum(skyledger_consumer_lag_messages) > 1000 and deriv(sum(skyledger_consumer_lag_messages)[10m:1m]) >= 0
        for: 10m
        annotations: {summary: "Input is not being worked off. More workers help with images, but not with frames: see stage_seconds."}
      - alert: OutputsStuck
        expr: min_over_time(max(skyledger_outbox_depth_messages)[10m:1m]) > 10000
        annotations: {summary: "Outputs wait in Redis. Check Kafka."}
      - alert: SensorBlind
        expr: min by (sensor) (skyledger_sensor_healthy) == 0
        for: 10m
        annotations: {summary: "{{ $labels.sensor }} sees almost nothing that it should."}
      - alert: SensorSilent # a telescope under cloud needs longer
        expr: time() - max by (sensor) (skyledger_last_input_timestamp_seconds) > 86400
        annotations: {summary: "No frame of {{ $labels.sensor }} has been taken for a day."}
      - alert: InputExpired # it is found as a worker starts, when there may be no sample from just before
        expr: max(skyledger_expired_messages) > (max(last_over_time(skyledger_expired_messages[30d] offset 1h)) or vector(0))
        annotations: {summary: "Input expired in Kafka unread. The rejects topic gives the offsets."}
      - alert: OutputSetAside
        expr: max(delta(skyledger_set_aside_messages[15m])) > 0
        annotations: {summary: "An output was too large for its topic. The rejects topic says which."}
      - alert: InputRejected
        expr: sum(increase(skyledger_rejects_total[15m])) > 0
        annotations: {summary: "Input was rejected. The rejects topic says why."}
      - alert: PoolOverflowing
        expr: sum(rate(skyledger_pool_dropped_total[30m])) > 10
        for: 30m
        annotations: {summary: "Arcs are dropped before they can be linked. Raise max_arcs."}
