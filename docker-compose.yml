# Written by deploy/regenerate.py. See docs/deploy.md.
#
# docker compose up --build --detach    start the network
# docker compose run --rm check         have all users fetch at once, and print the link counters
#
# To take a changed configuration without cutting a download, with NODE as each that must hear:
#   docker compose up setup
#   docker compose up --detach --remove-orphans
#   docker compose exec -T NODE sh -c 'kill -HUP 1'
#
# SRDS_LIBRARY=./folder    serve this folder, and not the sample library
# SRDS_OWNER=UID:GID       run the server as the owner of a library that others cannot read
# SRDS_PORTS=0             publish on any free ports
# TZ=Europe/Paris          the time zone of fill_hours
# SRDS_IMAGE, SRDS_BASE_IMAGE    the image's name, and what it is built on
x-node: &node
  image: ${SRDS_IMAGE:-srds}
  init: true
  read_only: true
  cap_drop: [ALL]
  healthcheck:
    test:
      - CMD
      - python
      - -IS
      - -c
      - 'import _socket; at = (b''127.0.0.1'', 8080); ask = lambda s: s.connect(at) or s.sendall(b''GET /health HTTP/1.0\r\n\r\n'') or b''''.join(iter(lambda: s.recv(999), b'''')); said = ask(_socket.socket()); ssl = said.startswith(b''HTTP/1.1 400'') and __import__(''ssl''); said = ask(ssl._create_unverified_context().wrap_socket(ssl.socket())) if ssl else said; raise SystemExit(b''HTTP/1.1 200'' not in said)'
    interval: 5s
    timeout: 5s
    start_period: 60s
  logging:
    driver: json-file
    options:
      max-size: 10m
      max-file: '3'
  pull_policy: never
  security_opt:
    - no-new-privileges:true
  dns_search: .
  dns_opt:
    - ndots:1
  restart: unless-stopped
  depends_on:
    setup:
      condition: service_completed_successfully
services:
  setup:
    image: ${SRDS_IMAGE:-srds}
    build:
      context: .
      args:
        BASE_IMAGE: ${SRDS_BASE_IMAGE:-python:3.11-slim}
    command:
      - provision
      - /volumes
      - --config=/given/srds.toml
      - --library=${SRDS_LIBRARY:-}
      - --server-owner=${SRDS_OWNER:-10001:10001}
    user: 0:0
    read_only: true
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE]
    security_opt:
      - no-new-privileges:true
    network_mode: none
    secrets: [library]
    volumes:
      - type: bind
        source: ./deploy/srds.toml
        target: /given/srds.toml
        read_only: true
        bind:
          propagation: rprivate
      - server:/volumes/server
      - relay-1:/volumes/relay-1
      - relay-2:/volumes/relay-2
      - relay-3:/volumes/relay-3
      - relay-4:/volumes/relay-4
      - user-1:/volumes/user-1
      - user-2:/volumes/user-2
      - user-3:/volumes/user-3
      - user-4:/volumes/user-4
      - user-5:/volumes/user-5
      - user-6:/volumes/user-6
  server:
    <<: *node
    command:
      - server
      - /data/library
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [backbone]
    volumes:
      - server:/data
      - type: bind
        source: ${SRDS_LIBRARY:-/dev/null}
        target: /library
        read_only: true
        bind:
          propagation: rprivate
    environment:
      TZ: ${TZ:-UTC}
    user: ${SRDS_OWNER:-10001:10001}
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8000}:8080
  relay-1:
    <<: *node
    command:
      - relay
      - --name=relay-1
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [backbone, via-relay-1]
    volumes:
      - relay-1:/data
  relay-2:
    <<: *node
    command:
      - relay
      - --name=relay-2
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [backbone, via-relay-2]
    volumes:
      - relay-2:/data
  relay-3:
    <<: *node
    command:
      - relay
      - --name=relay-3
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [backbone, via-relay-3]
    volumes:
      - relay-3:/data
  relay-4:
    <<: *node
    command:
      - relay
      - --name=relay-4
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [backbone, via-relay-4]
    volumes:
      - relay-4:/data
  user-1:
    <<: *node
    command:
      - user
      - --name=user-1
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-1, via-relay-2]
    volumes:
      - user-1:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8001}:8080
  user-2:
    <<: *node
    command:
      - user
      - --name=user-2
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-1, via-relay-3]
    volumes:
      - user-2:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8002}:8080
  user-3:
    <<: *node
    command:
      - user
      - --name=user-3
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-1, via-relay-4]
    volumes:
      - user-3:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8003}:8080
  user-4:
    <<: *node
    command:
      - user
      - --name=user-4
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-2, via-relay-3]
    volumes:
      - user-4:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8004}:8080
  user-5:
    <<: *node
    command:
      - user
      - --name=user-5
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-2, via-relay-4]
    volumes:
      - user-5:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8005}:8080
  user-6:
    <<: *node
    command:
      - user
      - --name=user-6
      - --config=/data/srds.toml
      - --keys=/data/keys.json
      - --state=/data/state
      - --http=0.0.0.0:8080
    networks: [via-relay-3, via-relay-4]
    volumes:
      - user-6:/data
    ports:
      - 127.0.0.1:${SRDS_PORTS:-8006}:8080
  check:
    image: ${SRDS_IMAGE:-srds}
    pull_policy: never
    security_opt:
      - no-new-privileges:true
    dns_search: .
    dns_opt:
      - ndots:1
    profiles: [check]
    entrypoint:
      - srds
      - check
      - --server=server:8080
      - --user=user-1:8080
      - --user=user-2:8080
      - --user=user-3:8080
      - --user=user-4:8080
      - --user=user-5:8080
      - --user=user-6:8080
    init: true
    read_only: true
    cap_drop: [ALL]
    networks: [backbone, via-relay-1, via-relay-2, via-relay-3, via-relay-4]
networks:
  backbone: {}
  via-relay-1: {}
  via-relay-2: {}
  via-relay-3: {}
  via-relay-4: {}
volumes:
  server: {}
  relay-1: {}
  relay-2: {}
  relay-3: {}
  relay-4: {}
  user-1: {}
  user-2: {}
  user-3: {}
  user-4: {}
  user-5: {}
  user-6: {}
secrets:
  library:
    file: ${SRDS_LIBRARY:-/dev/null}
