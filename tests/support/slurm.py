"""A real one-node SLURM, run by an unprivileged user in a network namespace of its own."""

import os
import pwd
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.launch import comes_true
from support.namespaces import LIFETIME, entering, private_host

USER = pwd.getpwnam("nobody")
PARTITION = "compute"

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
_NETWORK = "ip addr add 127.0.0.2/8 dev lo"


class Slurm:
    def __init__(self, home, holder, programs):
        self.home = home
        self._enter = [
            *entering(holder),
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
        assert comes_true(condition, timeout, pause=0.5), self.logs()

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
        daemons = stack.enter_context(ExitStack())
        slurm = Slurm(home, stack.enter_context(private_host(_NETWORK)), programs)
        slurm.folder("state")
        slurm.folder("spool")
        for daemon in (["slurmctld"], ["slurmd", "-N", "localhost"]):
            with (home / f"{daemon[0]}.log").open("w") as log:
                process = slurm.start("timeout", LIFETIME, *daemon, "-D", stdout=log, stderr=log)
            daemons.enter_context(process)
        slurm.wait_for(lambda: slurm.attempt("sinfo", "-h", "-o", "%T").stdout == "idle\n")
        yield slurm
