import os
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from kiss_base.files import check_writable, read_text, write_atomically


def test_windows_1252_is_read_with_one_warning_that_shows_the_reading(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_bytes('nodes = 2\r\nname = "„Groß“ café, 5 €"\r\n'.encode("cp1252"))
    with capture_logs() as logs:
        texts = {read_text(path, 100) for _ in range(2)}
    assert texts == {'nodes = 2\nname = "„Groß“ café, 5 €"\n'}
    assert [(entry["line"], entry["reading"]) for entry in logs] == [
        (2, 'name = "„Groß“ café, 5 €"')
    ]


@pytest.mark.parametrize(
    "data",
    ["é\n".encode() + b"\xe9", b"\xef\xbb\xbf\n\xe9", b"\n\x81", b"\0\n\xe9"],
    ids=["mixed", "marked as UTF-8", "not in the code page", "binary"],
)
def test_what_is_not_windows_1252_either_is_refused(tmp_path, data):
    (tmp_path / "text").write_bytes(data)
    with pytest.raises(InputError, match="line 2: not UTF-8"):
        read_text(tmp_path / "text", 100)


@pytest.mark.parametrize("name", ["n" * 255, "é" * 127, "a:b *?\n", os.fsdecode(b"\xff" * 255)])
def test_any_name_that_the_file_system_takes_is_written(tmp_path, name):
    check_writable(tmp_path / name)
    write_atomically(tmp_path / name, b"whole")
    check_writable(tmp_path / name)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: b"whole"}


@pytest.mark.parametrize(
    ("name", "how", "cause"),
    [
        ("folder", {}, "Is a directory"),
        ("file", {"folder": True}, "Not a directory"),
        ("file/below", {}, "Not a directory"),
        ("new/file", {"parents": False}, "No such file"),
        ("dangling/file", {}, "No such file"),
        ("n" * 256, {}, "too long"),
        (f"new/{'n' * 256}/file", {}, "too long"),
        ("a\0b", {}, "null"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_an_output_that_cannot_be_written_is_found_out(tmp_path, monkeypatch, name, how, cause):
    monkeypatch.chdir(tmp_path)
    Path("folder").mkdir()
    Path("file").touch()
    Path("dangling").symlink_to("nowhere")
    with pytest.raises(InputError, match=f"cannot write .*{cause}"):
        check_writable(Path(name), **how)


def test_the_check_makes_nothing(tmp_path):
    check_writable(tmp_path / "a/b/c", folder=True)
    check_writable(tmp_path, folder=True)
    assert not list(tmp_path.iterdir())
