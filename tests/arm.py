"""Building C for 64-bit ARM as setup.py would, and running it under qemu-user."""

import ast
import subprocess
from pathlib import Path
from shutil import which

import pytest

ROOT = Path(__file__).parents[1]
COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"


def build(driver, package, folder):
    """A program of `driver` and the package's C, in which the driver replaces the Python module."""
    if not (which(COMPILER) and which(EMULATOR) and _has_c_library()):
        pytest.skip("needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user")
    native, program = ROOT / package / "native", folder / driver.stem
    sources = [path for path in native.glob("*.c") if path.name != "module.c"]
    flags = [*_setup_flags(), "-Wall", "-Wextra", "-Werror", "-static", f"-I{native}"]
    subprocess.run([COMPILER, *flags, "-o", program, driver, *sources, "-lm"], check=True)
    return program


def run(program, arguments, given):
    """What the program writes when it reads the bytes `given`."""
    command = [EMULATOR, program, *map(str, arguments)]
    return subprocess.check_output(command, input=given, timeout=120)


def _has_c_library():
    found = subprocess.check_output([COMPILER, "-print-file-name=libc.a"], text=True)
    return Path(found.strip()).is_absolute()


def _setup_flags():
    (flags,) = (
        node.value
        for node in ast.walk(ast.parse((ROOT / "setup.py").read_text()))
        if isinstance(node, ast.keyword) and node.arg == "extra_compile_args"
    )
    return ast.literal_eval(flags)
