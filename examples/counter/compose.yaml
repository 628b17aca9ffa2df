# A page that counts its visitors. `ign up -d` brings it up; then open port 8080 of any node.
services:
  web:
    build: web
    ports:
      - ${PORT:-8080}:8000
    environment:
      GREETING: ${GREETING:-Hello}
    networks: [front, back]
    secrets: [redis_password]
    depends_on:
      redis:
        condition: service_healthy
    healthcheck:
      test: [CMD, python3, -c, "import socket; socket.create_connection(('127.0.0.1', 8000))"]
      start_period: 1m
      start_interval: 1s
    restart: always
    deploy:
      replicas: 2
      update_config:
        order: start-first
        failure_action: rollback
    x-vm:
      memory: 256m

  redis:
    image: redis:7
    command:
      - sh
      - -c
      - exec redis-server --dir /data --appendonly yes --requirepass "$$(cat /run/secrets/redis_password)"
    volumes:
      - data:/data
    networks: [back]
    secrets: [redis_password]
    healthcheck:
      test: REDISCLI_AUTH=$$(cat /run/secrets/redis_password) redis-cli ping | grep -q PONG
      start_period: 1m
      start_interval: 1s
    restart: always
    x-vm:
      memory: 256m

networks:
  front:
  back:
    internal: true

volumes:
  data:

secrets:
  redis_password:
    file: redis_password.txt
