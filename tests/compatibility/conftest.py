import io
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import pytest

from tests.compatibility.releases import COMMITS, RELEASES


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def old_release(release, tmp_path_factory):
    """The environment in which Python runs a release, from the repository's history."""
    return _unpacked(release, tmp_path_factory.getbasetemp() / f"release-{release}")


@cache
def _unpacked(release, source):
    command = ["git", "archive", COMMITS[release]]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a history that has release {release} ({COMMITS[release]})")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # not before Python 3.11.4
        files.extractall(source)
    env = {"PYTHONPATH": str(source)}
    where = [sys.executable, "-c", "import kiss_lab; print(kiss_lab.__file__)"]
    assert subprocess.check_output(where, cwd=source.parent, env=env, text=True).startswith(
        str(source)
    )
    return env
