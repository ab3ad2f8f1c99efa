"""`sudo make demo-ip`: two hidden hosts on a lossy channel talk through a relay."""

import hashlib
import os
import subprocess
import sys
import time

from kiss_base.errors import RunError
from node_agent.application.link import FULL_FRAME_BYTES
from testbed.network import PATIENCE_S, Host, Network, network, what_is_missing

PRESET = "robust"
SLOT_MS = 5
FRAME_LOSS = 0.1
FILE_BYTES = 500_000


def say(text: str) -> None:
    print(f"\n== {text}", flush=True)


def ping(host: Host, address: str) -> None:
    say(f"{host.name} pings {address}.")
    command = host.inside("ping", "-c", 4, "-i", 0.5, "-w", 60, address)
    if subprocess.run(command, timeout=PATIENCE_S).returncode:
        raise RunError(f"{address} did not answer")


def show(net: Network) -> None:
    a, b, c = net.hosts
    say(f"Starting a channel with {SLOT_MS} ms slots, and three hosts with the {PRESET} preset.")
    print(
        f"Each receiver loses {FRAME_LOSS:.0%} of the frames, and a and b cannot hear each other."
    )
    print("c stands at the access point, and relays.")
    net.start_emulator(
        f"--slot-ms={SLOT_MS}",
        f"--set=channel.frame_loss={FRAME_LOSS}",
        '--set=channel.hidden=[["a"], ["b"]]',
        "--set=channel.access_point=c",
    )
    net.start_agents(f"--preset={PRESET}", relay=c)
    for host in net.hosts:
        print(f"{host.name}: {host.ipv4} and {host.ipv6}, in the namespace {host.namespace}")
    ping(a, b.ipv4)
    ping(b, a.ipv6)

    say(f"a sends {FILE_BYTES:,} bytes to b over TCP.")
    path, content = net.folder / "file", os.urandom(FILE_BYTES)
    path.write_bytes(content)
    started = time.monotonic()
    if net.send_file(path, a, b) != hashlib.sha256(content).hexdigest():
        raise RunError("the file arrived damaged")
    seconds = time.monotonic() - started
    print(
        f"It arrived with the right SHA-256 after {seconds:.1f} s, at "
        f"{8 * FILE_BYTES / seconds / 1000:,.0f} of the channel's "
        f"{8 * FULL_FRAME_BYTES / SLOT_MS:,.0f} kbit/s."
    )


def main() -> int:
    if missing := what_is_missing():
        print(f"`sudo make demo-ip` cannot run: {missing}", file=sys.stderr)
        return 2
    try:
        with network() as net:
            show(net)
    except KeyboardInterrupt:
        return 130
    except (RunError, subprocess.SubprocessError) as error:
        print(f"The demo failed: {error}", file=sys.stderr)
        return 1
    finally:
        say("The hosts and the channel have been removed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
