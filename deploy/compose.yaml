# One Tenure machine and its PostgreSQL. Put POSTGRES_PASSWORD and TENURE_JWT_SECRET in deploy/.env, then:
#
#   docker compose -f deploy/compose.yaml up --detach --build
#   docker compose -f deploy/compose.yaml exec tenure tenure deploy     # after changing the code in APP_DIR

services:
  tenure:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: tenure
    environment:
      TENURE_DATABASE_URL: postgresql://tenure@postgres/tenure
      PGPASSWORD: ${POSTGRES_PASSWORD:?Choose a password for the database}
      TENURE_JWT_SECRET: ${TENURE_JWT_SECRET:?Make one with openssl rand -hex 32}
      TENURE_APP: ${TENURE_APP:-}
      TENURE_MODEL: ${TENURE_MODEL:-}
      ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
    ports:
      - "127.0.0.1:8700:8700"
    volumes:
      - ${APP_DIR:-./app}:/app:ro
      - tenure:/data
    depends_on:
      postgres:
        condition: service_healthy
    # With no other machine to hand over to, stopping takes seconds. With one, allow --drain-deadline and more.
    stop_grace_period: 90s
    restart: unless-stopped

  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: tenure
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Choose a password for the database}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      # Over TCP, which stays closed while a new database is being set up.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=tenure"]
      interval: 2s
      retries: 30
    shm_size: 256mb
    restart: unless-stopped

volumes:
  tenure:
  postgres:
