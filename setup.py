"""Builds the fused learner. Without a C compiler the package installs all the same."""

from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("node_agent/learner/native")

fused = Extension(
    "node_agent.learner._fused",
    sources=sorted(map(str, NATIVE.glob("*.c"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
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
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[fused], options={"bdist_wheel": {"py_limited_api": "cp311"}})
