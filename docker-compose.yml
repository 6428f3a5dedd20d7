# WEIR_TOKEN=choose-a-secret docker compose up
# With `--profile cluster`, three nodes of a cluster run as well, at the ports 8471 to 8473.
x-node: &node
  build: .
  profiles: [cluster]
  depends_on:
    - kafka
  # Long enough for the checkpoints of a node that is being drained.
  stop_grace_period: 30s
  environment:
    WEIR_TOKEN: ${WEIR_TOKEN:?Set WEIR_TOKEN to a secret of your choice}
    WEIR_BROKERS: kafka:19092
    WEIR_CLUSTER: example
    WEIR_ALLOW_HOSTS: node1,node2,node3

services:
  kafka:
    image: apache/kafka:4.1.0
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://localhost:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      # A lone broker cannot replicate its internal topics.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1

  weir:
    build: .
    command: ["serve", "examples/kafka.sql"]
    depends_on:
      - kafka
    ports:
      - "127.0.0.1:8470:8470"
    environment:
      WEIR_TOKEN: ${WEIR_TOKEN:?Set WEIR_TOKEN to a secret of your choice}
      WEIR_BROKERS: kafka:19092
      WEIR_ALLOW_FILES: /app/examples/data
      WEIR_ALLOW_HOSTS: weir
    volumes:
      - weir-data:/data

  node1:
    <<: *node
    ports:
      - "127.0.0.1:8471:8470"

  node2:
    <<: *node
    ports:
      - "127.0.0.1:8472:8470"

  node3:
    <<: *node
    ports:
      - "127.0.0.1:8473:8470"

volumes:
  weir-data:
