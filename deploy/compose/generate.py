"""Print a Compose file for N nodes: python3 generate.py N > compose.yaml

Replicas of one service would share a key and a volume, so each node is a service of its own.
"""

import argparse

TOP = """\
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
"""

NODE = """
  {name}:
    <<: *daemon
    command:
      - agent
      - --preset=robust
      - --id={name}
      - --connect=tcp://emulator:5555
      - --key=/run/secrets/{name}
      - --server-key=/run/secrets/emulator-public
      - --metrics=9100
      - --state-dir=/var/lib/kiss
    secrets: [{name}, emulator-public]
    volumes: ["{name}:/var/lib/kiss"]
"""


def compose_file(nodes: int) -> str:
    names = [f"node-{index}" for index in range(nodes)]
    owners = ["emulator", *names]
    return "".join(
        [
            TOP,
            *(NODE.format(name=name) for name in names),
            "\nsecrets:\n  emulator-public: {file: ./keys/emulator.key}\n",
            *(f"  {name}: {{file: ./keys/{name}.key_secret}}\n" for name in owners),
            "\nvolumes:\n",
            *(f"  {name}: {{}}\n" for name in owners),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int)
    wanted = parser.parse_args().nodes
    if not 1 <= wanted <= 1000:
        parser.error("a channel takes 1 to 1,000 nodes")
    print(compose_file(wanted), end="")
