# Two banks on one machine, with traces. It needs NATS_PASSWORD, POSTGRES_PASSWORD and
# SYNCPOINT_HTTP_TOKEN: see docs/deployment.md.
name: syncpoint

x-syncpoint: &syncpoint
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  # Longer than the drain of a coordinator or an agent.
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/readyz"]
    interval: 5s
    start_period: 30s

x-environment: &environment
  SYNCPOINT_NATS: nats://nats:4222
  SYNCPOINT_USER: syncpoint
  SYNCPOINT_PASSWORD: ${NATS_PASSWORD:?}
  SYNCPOINT_HTTP: 0.0.0.0:8080
  SYNCPOINT_HTTP_TOKEN: ${SYNCPOINT_HTTP_TOKEN:?}
  OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318

x-agent: &agent
  <<: *syncpoint
  command: [agent, --config, /etc/syncpoint/agent.yaml]
  volumes:
    - ../bank/agent.yaml:/etc/syncpoint/agent.yaml:ro
  # An agent waits for these by itself. The order lets it drain before they stop.
  depends_on: [coordinator, postgres]

services:
  nats:
    image: nats:2.15-alpine
    command: [nats-server, --config, /etc/nats/syncpoint.conf]
    restart: unless-stopped
    environment:
      NATS_PASSWORD: ${NATS_PASSWORD:?}
    volumes:
      - ./nats.conf:/etc/nats/syncpoint.conf:ro
      - nats:/data
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 5s

  coordinator:
    <<: *syncpoint
    environment:
      <<: *environment
      SYNCPOINT_DATA: /data
      SYNCPOINT_NATS_MONITOR: http://nats:8222
      SYNCPOINT_HTTP_HOST: coordinator
      SYNCPOINT_TRACE_URL: http://127.0.0.1:16686/trace/{trace_id}
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - coordinator:/data
    depends_on:
      # The coordinator checks the sync setting once, at its start.
      nats: {condition: service_healthy}

  postgres:
    image: postgres:17
    command: [postgres, -c, max_prepared_transactions=100]
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - ../bank/databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
      - postgres:/var/lib/postgresql/data

  bank-a:
    <<: *agent
    environment:
      <<: *environment
      BANK_NAME: bank-a
      BANK_DSN: postgres://postgres:${POSTGRES_PASSWORD:?}@postgres:5432/bank_a

  bank-b:
    <<: *agent
    environment:
      <<: *environment
      BANK_NAME: bank-b
      BANK_DSN: postgres://postgres:${POSTGRES_PASSWORD:?}@postgres:5432/bank_b

  jaeger:
    image: jaegertracing/jaeger:2.11.0
    restart: unless-stopped
    environment:
      JAEGER_LISTEN_HOST: 0.0.0.0
    ports: ["127.0.0.1:16686:16686"]

volumes:
  nats:
  coordinator:
  postgres:
