# Written by generate.py. docs/deployment.md says how to make ./keys and ./nodes.
name: kiss

x-daemon: &daemon
  image: kiss-mac:0.2.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 10m}}  # Docker's default has no limit
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request as r; r.urlopen("http://127.0.0.1:9100/healthz")
    interval: 30s
    start_period: 60s

networks:
  default:
    internal: true

services:
  emulator:
    <<: *daemon
    command:
      - emulator
      - --bind=tcp://0.0.0.0:5555
      - --slot-ms=10
      - --key=/run/secrets/emulator
      - --allow=/etc/kiss/nodes
      - --operator=ipc:///tmp/operator
      - --metrics=9100
      - --runs=/var/lib/kiss/runs
      - --keep-size=10GB
    stop_grace_period: 1m
    secrets: [emulator]
    volumes: ["emulator:/var/lib/kiss", "./nodes:/etc/kiss/nodes:ro"]

  node-0:
    <<: *daemon
    command:
      - agent
      - --preset=robust
      - --id=node-0
      - --connect=tcp://emulator:5555
      - --key=/run/secrets/node-0
      - --server-key=/run/secrets/emulator-public
      - --metrics=9100
      - --state-dir=/var/lib/kiss
    secrets: [node-0, emulator-public]
    volumes: ["node-0:/var/lib/kiss"]

  node-1:
    <<: *daemon
    command:
      - agent
      - --preset=robust
      - --id=node-1
      - --connect=tcp://emulator:5555
      - --key=/run/secrets/node-1
      - --server-key=/run/secrets/emulator-public
      - --metrics=9100
      - --state-dir=/var/lib/kiss
    secrets: [node-1, emulator-public]
    volumes: ["node-1:/var/lib/kiss"]

  node-2:
    <<: *daemon
    command:
      - agent
      - --preset=robust
      - --id=node-2
      - --connect=tcp://emulator:5555
      - --key=/run/secrets/node-2
      - --server-key=/run/secrets/emulator-public
      - --metrics=9100
      - --state-dir=/var/lib/kiss
    secrets: [node-2, emulator-public]
    volumes: ["node-2:/var/lib/kiss"]

secrets:
  emulator-public: {file: ./keys/emulator.key}
  emulator: {file: ./keys/emulator.key_secret}
  node-0: {file: ./keys/node-0.key_secret}
  node-1: {file: ./keys/node-1.key_secret}
  node-2: {file: ./keys/node-2.key_secret}

volumes:
  emulator: {}
  node-0: {}
  node-1: {}
  node-2: {}
