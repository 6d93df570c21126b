"""A build from the login node must run on an older compute node."""

import json
import os
import platform
import shutil
import subprocess
import sys

import pytest

from hpcsubset.kernels import accumulate, cpu, dense_baseline, tree_baseline

from support.launch import environment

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
