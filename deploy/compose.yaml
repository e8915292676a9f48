# docker compose -f deploy/compose.yaml up --build
# Every port is published on loopback only.
name: skyledger
services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
  redis:
    image: valkey/valkey:9
    restart: unless-stopped
    command: valkey-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
  worker:
    build: {context: .., dockerfile: deploy/Dockerfile}
    image: skyledger:0.1.0
    restart: unless-stopped # it ends if it starts before its servers
    depends_on: [kafka, redis]
    deploy: {replicas: 2}
    ports: ["127.0.0.1:8470-8471:8470"]
    volumes: [".:/etc/skyledger:ro"] # the folder, since an editor that replaces a mounted file is not followed
    environment:
      SKYLEDGER_BROKER: kafka:19092
      SKYLEDGER_REDIS: redis://redis:6379
      SKYLEDGER_SENSORS: /etc/skyledger/sensors.toml
      SKYLEDGER_HTTP: 0.0.0.0:8470
      SKYLEDGER_HTTP_OPEN: "1"
      SKYLEDGER_HTTP_HOST: worker
  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/skyledger.yaml:ro
      - ./grafana/dashboard.json:/var/lib/grafana/dashboards/skyledger.json:ro
volumes: {kafka: {}, redis: {}}
