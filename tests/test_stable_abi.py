"""A wheel that one Python builds must work on every other that its tag names."""

import re
import runpy
import sysconfig
from pathlib import Path

import pytest
import setuptools

ROOT = Path(__file__).parents[1]
# What later headers compile to code that Python 3.11 cannot run, whatever Py_LIMITED_API says.
UNSAFE = {
    "from 3.12 this takes no reference; return Py_NewRef(...)": r"\bPy_RETURN_[A-Z]+",
    "from 3.13 a format with # fails on 3.11 and 3.12": r'"[\w&|$!*()]*[syzuUt]#[^"]*"',
}


def declared(monkeypatch, free_threaded=False):
    real, given = sysconfig.get_config_var, {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(setuptools, "setup", given.update)
    monkeypatch.setattr(
        sysconfig,
        "get_config_var",
        lambda name: free_threaded if name == "Py_GIL_DISABLED" else real(name),
    )
    runpy.run_path("setup.py")
    return given


@pytest.mark.parametrize("why", UNSAFE)
def test_the_c_uses_nothing_that_depends_on_the_headers_version(monkeypatch, why):
    modules = declared(monkeypatch)["ext_modules"]
    files = [ROOT / name for module in modules for name in module.sources + module.depends]
    assert files
    assert [file for file in files if re.search(UNSAFE[why], file.read_text())] == [], why


@pytest.mark.parametrize("free_threaded", [False, True])
def test_only_a_free_threaded_python_gets_a_wheel_of_its_own(monkeypatch, free_threaded):
    given = declared(monkeypatch, free_threaded)
    asks = {bool(given["options"])}
    for module in given["ext_modules"]:
        asks |= {module.py_limited_api, "Py_LIMITED_API" in dict(module.define_macros)}
    assert asks == {not free_threaded}
