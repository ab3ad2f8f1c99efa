import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

COMMIT_OF_0_1_0 = "2f23a5d"


@pytest.fixture(scope="session")
def old_release(tmp_path_factory):
    """The environment in which Python runs release 0.1.0, from the repository's history."""
    command = ["git", "archive", COMMIT_OF_0_1_0]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a history that has release 0.1.0 ({COMMIT_OF_0_1_0})")
    source = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # not before Python 3.11.4
        files.extractall(source)
    env = {"PYTHONPATH": str(source)}
    where = [sys.executable, "-c", "import kiss_lab; print(kiss_lab.__file__)"]
    assert subprocess.check_output(where, cwd=source.parent, env=env, text=True).startswith(
        str(source)
    )
    return env
