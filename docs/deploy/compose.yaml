# Not run by the project's CI, which has no Docker.
#   DB_PASSWORD=… HTTP_TOKEN=… docker compose -f docs/deploy/compose.yaml up
services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_DB: zodb
      POSTGRES_PASSWORD: ${DB_PASSWORD:?choose a password}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "postgres"]
      interval: 2s
      retries: 30
  daemon:
    build: { context: ../.., dockerfile: docs/deploy/Dockerfile }
    restart: unless-stopped
    stop_grace_period: 20s
    depends_on:
      postgres: { condition: service_healthy }
    environment:
      PGJSONB_DSN: host=postgres dbname=zodb user=postgres
      PGPASSWORD: ${DB_PASSWORD}
      # Every container on this network, and the host's loopback, may read and write the site.
      PGJSONB_LISTEN: ":8100"
      PGJSONB_NO_AUTH: "true"
      PGJSONB_HTTP: ":8101"
      PGJSONB_HTTP_TOKEN: ${HTTP_TOKEN:?choose a token}
    ports: ["127.0.0.1:8100:8100", "127.0.0.1:8101:8101"]
volumes:
  postgres:
