"""A job across two hosts that share a folder. They are namespaces, so this needs root.

The hosts are joined by one virtual cable, and have no route to anything else.
"""

import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from hpcsubset.cli.main import main
from hpcsubset.parallel.watchdog import VARIABLE
from hpcsubset.storage.runs.run_file import read_description

from support.launch import comes_true, environment, finish, kill, mpirun, pid_of_rank, wait_for
from support.namespaces import entering, private_host
from support.runs import contents, steps_done

pytestmark = pytest.mark.hosts

ADDRESSES = {"left": "192.0.2.1", "right": "192.0.2.2"}
OVER_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "cable"}
# One chain, so that each of its sums crosses the cable.
RUN = "run --lattice 4x4 --mu 0.3 --warmup 1 --seed 1 --checkpoint-every 0.5 --quiet --resume"
PATH = Path("run.h5")


class Hosts:
    def __init__(self, holders):
        self._holders = holders
        self.call("left", f"ip link add cable type veth peer name cable netns {holders['right']}")
        for name, address in ADDRESSES.items():
            self.call(name, f"ip address add {address}/24 dev cable")
            self.call(name, "ip link set cable addrgenmode none")  # no IPv6 address to wait for
            self.call(name, "ip link set cable up")
        self.wait_for_cable()
        cases = (
            f'{name}) exec {shlex.join(entering(pid))} sh -c "$*";;'
            for name, pid in holders.items()
        )
        self._ssh = Path("remote-shell").resolve()
        self._ssh.write_text(f"#!/bin/sh\nhost=$1; shift\ncase $host in {' '.join(cases)} esac\n")
        self._ssh.chmod(0o755)

    def call(self, name, line):
        command = [*entering(self._holders[name]), *shlex.split(line)]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def wait_for_cable(self):
        """The kernel takes up to a second to call a link running, and MPI cannot start before."""

        def is_up():
            return all("state UP" in self.call(name, "ip link show cable") for name in ADDRESSES)

        assert comes_true(is_up, 30, pause=0.1), "the cable has not come up"

    @contextmanager
    def job(self, names, line, **env):
        """With one rank on each of these hosts. The first has mpirun and rank 0."""
        launcher = [mpirun(), "-launcher", "rsh", "-launcher-exec", self._ssh, "-iface", "cable"]
        program = ["-hosts", ",".join(names), "-ppn", "1", sys.executable, "-m", "hpcsubset"]
        with subprocess.Popen(
            [*entering(self._holders[names[0]]), *launcher, *program, *line.split()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment(OVER_TCP | env),
        ) as process:
            try:
                yield process
            finally:
                kill(process)


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [("127.0.0.1", "localhost"), *((at, name) for name, at in ADDRESSES.items())]
    Path("hosts").write_text("".join(f"{at} {name}\n" for at, name in names))
    with ExitStack() as stack:
        setup = "hostname {} && mount --bind hosts /etc/hosts"
        yield Hosts(
            {name: stack.enter_context(private_host(setup.format(name))) for name in ADDRESSES}
        )


def host_of(pid):
    return subprocess.check_output([*entering(pid), "hostname"], text=True).strip()


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


def assert_resumes_bit_for_bit(hosts, names):
    steps = steps_done(PATH)[0] + 5
    with hosts.job(names, f"{RUN} --steps {steps}") as process:
        job = finish(process)
    assert job.returncode == 0, job
    assert [each.host for each in read_description(PATH).jobs] == ["left", names[0]]
    assert main(f"{RUN} --steps {steps} --output unbroken.h5".split()) == 0
    assert contents(PATH) == contents(Path("unbroken.h5"))


def test_a_job_whose_rank_is_killed_resumes_from_the_other_host(hosts):
    with hosts.job(["left", "right"], f"{RUN} --steps 1e9") as process:
        wait_for(lambda: any(steps_done(PATH)), process)
        assert [host_of(pid_of_rank(process, rank)) for rank in (0, 1)] == ["left", "right"]
        status = hosts.call("right", f"{sys.executable} -m hpcsubset status run.h5 --json")
        assert [(each["alive"], each["host"]) for each in json.loads(status)] == [(True, "left")]
        with hosts.job(["right"], RUN) as second:
            refused = finish(second)
        assert (refused.returncode, "being written by process" in refused.stderr) == (2, True)

        os.kill(pid_of_rank(process, 0), signal.SIGKILL)
        assert finish(process).returncode not in (0, 2)
    assert Path("run.h5.lease").exists()  # which the other host must watch until it runs out
    assert_resumes_bit_for_bit(hosts, ["right", "left"])


def test_a_job_whose_cable_is_cut_ends_itself_at_a_stop(hosts):
    with hosts.job(["left", "right"], f"{RUN} --steps 1e9", **{VARIABLE: "1s"}) as process:
        wait_for(lambda: any(steps_done(PATH)), process)
        ranks = [pid_of_rank(process, rank) for rank in (0, 1)]
        hosts.call("right", "ip link set cable down")
        for pid in ranks:  # as the scheduler's daemon on each host would
            os.kill(pid, signal.SIGUSR1)
        assert comes_true(lambda: all(map(has_ended, ranks)), 30), "a rank outlived its time-out"
        kill(process)  # mpirun itself still waits for the other host
        job = finish(process)
    hosts.call("right", "ip link set cable up")
    hosts.wait_for_cable()
    assert "did not stop within 1 s of SIGUSR1" in job.stderr
    assert_resumes_bit_for_bit(hosts, ["left", "right"])
