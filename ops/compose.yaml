# Three nodes on one machine, for trying ClewDB out:
#
#   docker compose -f ops/compose.yaml up --build --detach
#   docker compose -f ops/compose.yaml exec a cat clewdb-data/admin.token
#
# The console is at http://127.0.0.1:7433/console. HTTP is not encrypted here, so its ports are
# published on loopback only. The nodes listen on IPv4 and IPv6: on a host with IPv6 alone, write
# [::1] for 127.0.0.1 in `ports`.
name: clewdb

x-container: &container
  image: clewdb:0.2.0-dev
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  restart: unless-stopped
  stop_grace_period: 2m
  environment:
    CLEWDB_HTTP_BEHIND_PROXY: "true"

x-task: &task
  <<: *container
  entrypoint: [sh, -ec]
  healthcheck: { disable: true }

services:
  a:
    <<: *node
    build: { context: .., dockerfile: ops/Dockerfile }
    command: serve --name a --advertise a:7433
    ports: ["127.0.0.1:7433:7433"]
    volumes: ["a:/var/lib/clewdb"]

  # Copies the key that `a` made when it founded the cluster, once.
  key:
    <<: *task
    command:
      - test -e /var/lib/clewdb-key/cluster.key || cp clewdb-data/cluster.key /var/lib/clewdb-key/
    volumes: ["a:/var/lib/clewdb:ro", "key:/var/lib/clewdb-key"]
    depends_on:
      a: { condition: service_healthy }

  b:
    <<: *node
    command: serve --name b --advertise b:7433 --seed a:7433 --cluster-key /var/lib/clewdb-key/cluster.key
    ports: ["127.0.0.1:7434:7433"]
    volumes: ["b:/var/lib/clewdb", "key:/var/lib/clewdb-key:ro"]
    depends_on:
      key: { condition: service_completed_successfully }

  c:
    <<: *node
    command: serve --name c --advertise c:7433 --seed a:7433 --cluster-key /var/lib/clewdb-key/cluster.key
    ports: ["127.0.0.1:7435:7433"]
    volumes: ["c:/var/lib/clewdb", "key:/var/lib/clewdb-key:ro"]
    depends_on:
      key: { condition: service_completed_successfully }

  # Gives `b` and `c` their shares of the ring.
  join:
    <<: *task
    command:
      - for node in b c; do clewdb cluster join $$node --activate --addr a:7433; done
    volumes: ["a:/var/lib/clewdb:ro"]
    depends_on:
      b: { condition: service_healthy }
      c: { condition: service_healthy }

volumes:
  a:
  b:
  c:
  key:
