"""All that the containers and guests need from outside, since they have no way out themselves.

The machine's own apt sources and pip settings fetch it, and a cache keeps it for the next run.
"""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kiss-mac/deploy"
WHEELS = "/wheels"  # where pip looks inside a container or a guest

SLIM = ["python3"]
# One system serves both as the image that compiles and as a host with systemd.
FULL = [
    *("python3-venv", "python3-dev", "gcc", "libc6-dev"),
    *("systemd-sysv", "dbus", "openssh-server", "iproute2", "iputils-ping"),
]


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def require(*programs):
    if os.geteuid() != 0:
        pytest.skip("needs root")
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"needs {program}")


def cached(name, recipe, make):
    """The folder that `make` filled for this recipe. Those of other recipes are removed."""
    folder = CACHE / f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not folder.exists():
        for outdated in CACHE.glob(f"{name}-*"):
            subprocess.run(["rm", "-rf", "--one-file-system", outdated], check=True)
        unfinished = folder.with_suffix(".part")
        unfinished.mkdir(parents=True)
        make(unfinished)
        unfinished.rename(folder)
    return folder


def debian(name, packages):
    """The root folder of a minimal system, of the same release as this machine."""
    require("mmdebstrap", "apt-get")
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    line = "--format=deb $(REPO_URI) $(RELEASE) main"
    listed = output("apt-get", "indextargets", line, "Origin: Debian", "Component: main")
    sources = sorted({source for source in listed.splitlines() if f" {release}" in source})
    if not sources:
        pytest.skip("needs Debian's package lists; run apt-get update")
    apt_settings = re.findall(
        r"^Acquire::(?:Check-|https?::).*", output("apt-config", "dump"), re.MULTILINE
    )
    pip_settings = rf"[global]\nno-index=1\nfind-links={WHEELS}\n"
    options = [
        "--variant=minbase",
        f"--include={','.join(packages)}",
        *(f"--dpkgopt=path-exclude=/usr/share/{each}/*" for each in ("doc", "locale", "man")),
        f"--customize-hook=printf '{pip_settings}' >$1/etc/pip.conf",
        "--customize-hook=: >$1/etc/resolv.conf",
    ]

    def bootstrap(folder):
        own = [f"--aptopt={setting}" for setting in apt_settings]
        output("mmdebstrap", "--quiet", *options, *own, release, folder, *sources)

    return cached(name, (release, options), bootstrap)


def wheels(system):
    """What pip needs to build kiss-mac and to install it without PyTorch, under `system`."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = output(sys.executable, ROOT / "deploy/requirements.py").splitlines()
    wanted += declared["build-system"]["requires"]
    python = (system / "usr/bin/python3").readlink().name.removeprefix("python")

    def download(folder):
        pip = sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"
        output(*pip, f"--python-version={python}", f"--dest={folder}", *wanted)

    return cached("wheels", (python, wanted), download)


def copy_checkout(folder):
    """The project as a clone has it, with any changes that are not committed yet."""
    listed = output("git", "-C", ROOT, "ls-files", "-z", "-co", "--exclude-standard")
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder
