"""Hosts that boot Debian's systemd under systemd-nspawn, on one network in a sandbox."""

import re
import shlex
import subprocess
from contextlib import contextmanager

from tests.deploy.sandbox import Shell, events, wait_until
from tests.deploy.supplies import WHEELS, cached
from tests.processes import PATIENCE_S

ADDRESSES = {"hub": "192.0.2.1", "roof": "192.0.2.2", "lab": "192.0.2.3", "mast": "192.0.2.4"}
CGROUP = "/sys/fs/cgroup/kiss-guests"
CHECKOUT = "/root/kiss-mac"
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
REBOOT = 133  # the exit code with which systemd-nspawn asks to be started again

# What an administrator has done before the manual begins: names, a network, and ssh between hosts.
PREPARE = """
printf '{hosts}' >> /etc/hosts
ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
cp /root/.ssh/id_ed25519.pub /root/.ssh/authorized_keys
echo "* $(cat /etc/ssh/ssh_host_ed25519_key.pub)" > /root/.ssh/known_hosts
rm -f /etc/hostname
: > /etc/machine-id
systemctl enable systemd-networkd
systemctl mask console-getty apt-daily.timer apt-daily-upgrade.timer
# Here systemd-nspawn stands in for udev, which would open this device to all users.
echo 'z /dev/net/tun 0666' > /etc/tmpfiles.d/tun.conf
"""


def in_checkout(script):
    quoted = shlex.quote(f"cd {CHECKOUT}; {script}")
    return f"env -i HOME=/root PATH={PATH} bash -eo pipefail -c {quoted}"


def overlay(sandbox, folder, below):
    """Mount `folder`/root, which starts as the layers `below` and never changes them."""
    layers = f"lowerdir={':'.join(map(str, below))},upperdir={folder}/layer,workdir={folder}/work"
    sandbox.run(f"mkdir -p {folder}/{{root,layer,work}}")
    sandbox.run(f"mount -t overlay overlay -o {layers} {folder}/root")
    return f"{folder}/root"


def make_disk(sandbox, system, wheels, checkout, install):
    """Run the script `install` once for all the hosts, and return the layers of their disk."""

    def run_on_top(folder, below, script):
        root = overlay(sandbox, folder, below)
        sandbox.run(
            f"""
            mkdir -p {root}{WHEELS}; mount --bind -o ro {wheels} {root}{WHEELS}
            mount --rbind /dev {root}/dev; mount -t proc proc {root}/proc
            rm -rf {root}{CHECKOUT}; cp -r {checkout} {root}{CHECKOUT}
            chroot {root} {in_checkout(script)}
            umount --lazy {root}
            """,
            timeout=1200,
        )

    # The lines that install the requirements are slow, and their result seldom changes.
    slow, rest = re.split(r"(?m)^(?=.*--no-deps)", install)
    recipe = system, wheels, slow
    below = cached("requirements", recipe, lambda at: run_on_top(at, [system], slow)) / "layer"
    hosts = "".join(f"{address} {name}\\n" for name, address in ADDRESSES.items())
    run_on_top("disk", [below, system], PREPARE.format(hosts=hosts) + rest)
    return "disk/layer", below, system


@contextmanager
def booted(sandbox, disk):
    """The hosts, by name."""
    sandbox.run("ip link add lan up type bridge")
    sandbox.run("umount --recursive /sys/fs/cgroup; mount -t cgroup2 cgroup2 /sys/fs/cgroup")
    guests = {}
    try:
        for name in ADDRESSES:
            guests[name] = Guest(sandbox, name, disk)
        for guest in guests.values():
            guest.wait_for_boot()
        yield guests
    finally:
        sandbox.run(f"echo 1 > {CGROUP}/cgroup.kill")
        remove = f"find {CGROUP} -depth -type d -exec rmdir {{}} +"
        wait_until(lambda: sandbox.succeeds(remove), "the guests to end")


class Guest(Shell):
    def __init__(self, sandbox, name, disk):
        self.name = name
        self._sandbox, self._cgroup = sandbox, f"{CGROUP}/{name}"
        self._root = overlay(sandbox, name, disk)
        network = f"[Match]\nName=host0\n[Network]\nAddress={ADDRESSES[name]}/24\n"
        network += "LinkLocalAddressing=no\n"
        sandbox.run(f"echo '{network}' > {self._root}/etc/systemd/network/10-test.network")
        self._start()

    def _start(self):
        script = f"""
            mkdir -p {self._cgroup}; echo $$ > {self._cgroup}/cgroup.procs
            exec systemd-nspawn --boot --directory={self._root} --machine={self.name} \
                --register=no --keep-unit --link-journal=no --resolv-conf=off --console=read-only \
                --network-bridge=lan >> {self.name}.console 2>&1
        """
        self._nspawn = subprocess.Popen(self._sandbox.command(script), stdin=subprocess.DEVNULL)

    def wait_for_boot(self):
        def is_up():
            console = self._sandbox.folder / f"{self.name}.console"
            assert self._nspawn.poll() is None, console.read_text()
            state = self.attempt("systemctl is-system-running --wait").stdout.strip()
            return state in ("running", "degraded")

        wait_until(is_up, f"{self.name} to boot")

    def _enter(self, namespaces, command):
        init = f"$(head -1 {self._cgroup}/payload/init.scope/cgroup.procs)"
        return self._sandbox.command(f"exec nsenter --target {init} {namespaces} {command}")

    def command(self, script):
        return self._enter("--all", in_checkout(script))

    def start_beside(self, *command):
        """Start a program of the real machine on this guest's network."""
        return subprocess.Popen(self._enter("--net", shlex.join(map(str, command))))

    def reboot(self):
        self.attempt("systemctl reboot")
        assert self._nspawn.wait(PATIENCE_S) == REBOOT
        self._start()
        self.wait_for_boot()

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property={name} {unit}")

    def log(self, unit):
        return self.run(f"journalctl --sync; journalctl --all --output=cat --unit={unit}")

    def events(self, unit, name):
        return events(self.log(unit), name)
