"""Compile every kernel for platforms that CI cannot run, without optimising or linking.

    python .ci/check_kernels.py [TARGET ...]

The sources and flags are those that setup.py gives on the target's CPU. Python's headers are this
machine's. The ziglang package brings clang with the C headers of macOS, and libc++.
"""

import os
import runpy
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

ZIG = [sys.executable, "-m", "ziglang"]
GCC = "aarch64-linux-gnu-"
TARGETS = {  # the CPU, the compilers of C and C++, and further flags
    "macos-arm64": ("arm64", [*ZIG, "cc"], [*ZIG, "c++"], ["--target=aarch64-macos"]),
    "linux-arm64": ("aarch64", [f"{GCC}gcc"], [f"{GCC}g++"], ["-fsyntax-only"]),
    "linux-clang": ("x86_64", ["clang"], ["clang++"], ["-fsyntax-only"]),
}
# The numpy of Linux asks for this header, which macOS keeps elsewhere.
ENDIAN = "#ifdef __APPLE__\n#include <machine/endian.h>\n#else\n#include_next <endian.h>\n#endif\n"


def extensions(machine):
    with (
        mock.patch("platform.machine", return_value=machine),
        mock.patch("setuptools.setup") as setup,
    ):
        runpy.run_path("setup.py")
    return setup.call_args.kwargs["ext_modules"]


def python_headers(folder):
    """Links to them, with this machine's pyconfig.h in place of Debian's, which picks by target."""
    headers = Path(sysconfig.get_path("include"))
    own = headers.parent / (sysconfig.get_config_var("MULTIARCH") or "") / headers.name
    for name, path in {path.name: path for path in [*headers.iterdir(), *own.glob("*")]}.items():
        (folder / name).symlink_to(path)
    (folder / "endian.h").write_text(ENDIAN)
    return folder


def commands(target, folder):
    machine, c, cxx, flags = TARGETS[target]
    for extension in extensions(machine):
        for source in extension.sources:
            yield [
                *(c if source.endswith(".c") else cxx),
                *(*flags, *extension.extra_compile_args, "-O0", "-w"),
                *(f"-D{name}={value}" for name, value in extension.define_macros),
                *(f"-I{path}" for path in [*extension.include_dirs, folder]),
                *("-o", folder / f"{extension.name}.o", "-c", source),
            ]


def main(targets):
    os.chdir(Path(__file__).parents[1])
    failures = 0
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = python_headers(Path(scratch))
        for target in targets:
            results = list(pool.map(subprocess.run, list(commands(target, folder))))
            failed = [result.args[-1] for result in results if result.returncode]
            print(f"{target}: {len(results) - len(failed)} of {len(results)} compile", *failed)
            failures += len(failed)
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or TARGETS) > 0)
