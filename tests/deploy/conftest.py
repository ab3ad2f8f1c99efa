import fcntl
from contextlib import closing

import pytest

from tests.deploy import supplies
from tests.deploy.sandbox import Sandbox


@pytest.fixture(scope="session")
def alone():
    """Runs on one machine take turns, since they share the cache and the names of cgroups."""
    supplies.require("unshare", "nsenter", "ip", "git")
    supplies.CACHE.mkdir(parents=True, exist_ok=True)
    with (supplies.CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.fixture(scope="session")
def full_system(alone):
    return supplies.debian("full", supplies.FULL)


@pytest.fixture(scope="session")
def wheels(full_system):
    return supplies.wheels(full_system)


@pytest.fixture(scope="module")
def checkout(alone, tmp_path_factory):
    return supplies.copy_checkout(tmp_path_factory.mktemp("checkout"))


@pytest.fixture(scope="module")
def sandbox(alone, tmp_path_factory):
    with closing(Sandbox(tmp_path_factory.mktemp("sandbox"))) as made:
        yield made
