"""Builds the native modules. Without a C compiler the package still installs."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# One wheel serves every Python from 3.11, except a free-threaded one, which lacks that ABI.
ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")


def native(package: str, module: str) -> Extension:
    """The C in the package's folder `native`, as a module of that package."""
    folder = Path(*package.split("."), "native")
    return Extension(
        f"{package}.{module}",
        sources=sorted(map(str, folder.glob("*.c"))),
        depends=sorted(map(str, folder.glob("*.h"))),
        # No -march: each isa_*.c names its own instructions, and the CPU is asked at run time.
        # Contraction is off so that rounding does not depend on the compiler.
        extra_compile_args=[
            "-O3",
            "-g0",
            "-ffp-contract=off",
            "-fno-math-errno",
            "-fvisibility=hidden",
        ],
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if ABI3 else [],
        py_limited_api=ABI3,
        optional=True,
    )


setup(
    ext_modules=[
        native("node_agent.learner", "_fused"),
        native("kiss_lab.train", "_simulator"),
        native("radio_bridge.iq.modem", "_native"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {},
)
