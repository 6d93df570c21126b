"""A real one-node SLURM, run by an unprivileged user in a network namespace of its own."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

USER = pwd.getpwnam("nobody")
PARTITION = "compute"
LIFETIME = "1800"  # seconds, after which the daemons end even if the test has been killed

_CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MpiDefault=pmix
MailProg=/bin/true
MessageTimeout=60
MinJobAge=3600
ProctrackType=proctrack/pgid
TaskPlugin=task/none
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName={partition} Nodes=ALL State=UP
"""
# Name look-ups fail unless there is an address beside 127.0.0.1.
_NETWORK = "ip link set lo up && ip addr add 127.0.0.2/8 dev lo"
# What killed jobs leave in shared memory goes with the node, as at a reboot.
_NODE = f"{_NETWORK} && mount -t tmpfs tmpfs /dev/shm && echo up && sleep {LIFETIME}"


class Slurm:
    def __init__(self, home, holder, programs):
        self.home = home
        self._enter = [
            *("nsenter", f"--target={holder}", "--net", "--mount", "--wd=."),
            *("setpriv", f"--reuid={USER.pw_uid}", f"--regid={USER.pw_gid}", "--clear-groups"),
        ]
        self._environment = {
            "PATH": f"{programs}:/usr/bin:/usr/sbin:/bin:/sbin",
            "HOME": str(home),
            "SLURM_CONF": str(home / "slurm.conf"),
            "OMPI_MCA_oob_tcp_if_include": "lo",  # the node has no other interface
        }

    def folder(self, name):
        """A new folder that jobs may write in."""
        (path := self.home / name).mkdir()
        os.chown(path, USER.pw_uid, USER.pw_gid)
        return path

    def start(self, *command, cwd=None, stdin=subprocess.DEVNULL, **how):
        return subprocess.Popen(
            [*self._enter, *map(str, command)],
            cwd=cwd or self.home,
            env=self._environment,
            stdin=stdin,
            text=True,
            **how,
        )

    def attempt(self, *command, cwd=None):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self.start("timeout", "600", *command, cwd=cwd, **pipes) as process:
            output = process.communicate()
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def call(self, *command, cwd=None):
        """The output of a command that must succeed."""
        result = self.attempt(*command, cwd=cwd)
        assert result.returncode == 0, result
        return result.stdout.strip()

    def job(self, name):
        """The fields of a job, or of one task of an array."""
        fields = self.call("scontrol", "--oneliner", "show", "job", name).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)

    def wait_for(self, condition, timeout=300):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.5)

    def logs(self):
        paths = sorted(self.home.rglob("*.log"))
        return "\n".join(f"--- {path}\n{path.read_text()[-3000:]}" for path in paths)


@contextmanager
def one_node_slurm(programs):
    """`programs` is the bin folder of an installation that the user nobody can read."""
    with ExitStack() as stack:
        home = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
        stack.callback(shutil.rmtree, home)
        os.chown(home, USER.pw_uid, USER.pw_gid)
        (home / "slurm.conf").write_text(
            _CONFIGURATION.format(user=USER.pw_name, home=home, partition=PARTITION)
        )
        holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", _NODE], stdout=subprocess.PIPE
        )
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"up\n", "a network namespace needs root"
        # While it is open, no other namespace can get the same number.
        namespace = stack.enter_context(Path(f"/proc/{holder.pid}/ns/net").open("rb"))
        identity = os.fstat(namespace.fileno())
        assert not os.path.samestat(identity, Path("/proc/self/ns/net").stat())
        daemons = stack.enter_context(ExitStack())
        stack.callback(_end_processes_in, identity)

        slurm = Slurm(home, holder.pid, programs)
        slurm.folder("state")
        slurm.folder("spool")
        for daemon in (["slurmctld"], ["slurmd", "-N", "localhost"]):
            with (home / f"{daemon[0]}.log").open("w") as log:
                process = slurm.start("timeout", LIFETIME, *daemon, "-D", stdout=log, stderr=log)
            daemons.enter_context(process)
        slurm.wait_for(lambda: slurm.attempt("sinfo", "-h", "-o", "%T").stdout == "idle\n")
        yield slurm


def _end_processes_in(namespace):
    """All that the test started and nothing else, by process id: job steps leave their parents."""
    while pids := list(_processes_in(namespace)):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.1)


def _processes_in(namespace):
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.path.samestat((process / "ns/net").stat(), namespace):
                yield int(process.name)
