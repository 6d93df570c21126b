"""A build from the login node must run on a compute node that is older, or newer."""

import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig

import pytest

from hpcsubset.kernels import accumulate, cpu, dense_baseline, tree_baseline

from support.launch import TESTS, environment

CHECKOUT = TESTS.parent

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="about x86-64")


@pytest.mark.parametrize(
    "kernel", [accumulate, cpu, dense_baseline, tree_baseline], ids=lambda kernel: kernel.__name__
)
def test_the_kernels_for_every_cpu_hold_no_avx_instruction(kernel):
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", kernel.__file__])
    assert b"%xmm" in listing
    assert b"\tv" not in listing  # every AVX mnemonic begins with v


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("qemu-x86_64"), reason="needs qemu-user")
@pytest.mark.skipif("OPENBLAS_CORETYPE" in os.environ, reason="BLAS is tied to this CPU")
def test_every_engine_and_a_run_work_on_a_cpu_without_avx(tmp_path):
    report = subprocess.check_output(
        ["qemu-x86_64", "-cpu", "Nehalem", sys.executable, "-m", "hpcsubset", "doctor", "--json"],
        env=environment({"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}),
        cwd=tmp_path,
    )
    checks = {check["check"]: check for check in json.loads(report)["checks"]}
    assert checks["instruction set"]["found"] == "baseline"
    assert checks["weights"]["status"] == checks["run file"]["status"] == "ok"


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.skipif(cpu.instruction_sets()[0] != "avx2", reason="for AVX2 without AVX-512")
def test_the_kernels_are_right_with_the_eight_lanes_of_avx512(tmp_path):
    """In a copy of the checkout, the AVX2 builds get eight lanes and face the engines' tests."""
    for name in ("hpcsubset", "tests"):
        shutil.copytree(CHECKOUT / name, tmp_path / name)
    shutil.copy(CHECKOUT / "pyproject.toml", tmp_path)
    sources = sorted((CHECKOUT / "build/cython").rglob("*_avx2.cpp"))
    assert sources, "run `make setup` first"
    command = "g++ -shared -fPIC -std=c++17 -O1 -w -Wno-psabi -mavx2 -mfma -ffp-contract=fast"
    command += " -DHPCSUBSET_EIGHT_LANES -D_GLIBCXX_ASSERTIONS -DCYTHON_CCOMPLEX=0"
    folders = CHECKOUT / "cython_kernels", CHECKOUT / "build/include", sysconfig.get_path("include")
    for source in sources:
        (module,) = (tmp_path / "hpcsubset/kernels").glob(f"{source.stem}.*.so")
        includes = (f"-I{folder}" for folder in folders)
        subprocess.run([*command.split(), *includes, source, "-o", module], check=True)

    def python(*words):
        env = environment({"PYTHONPATH": str(tmp_path), "HPCSUBSET_ISA": None})
        done = subprocess.run([sys.executable, *words], cwd=tmp_path, env=env, capture_output=True)
        assert done.returncode == 0, (done.stdout + done.stderr).decode()
        return done.stdout

    per_round = python("-c", "from hpcsubset.kernels.tree_avx2 import *; print(multiply_adds(1))")
    assert int(per_round) == 8 // 2 * tree_baseline.multiply_adds(1)
    tests = ["tests/engines", "tests/sampling/test_link_updates.py", "tests/physics/test_drawn.py"]
    python("-m", "pytest", "--quiet", "--numprocesses", "2", "-k", "not baseline", *tests)
