"""A real one-node Slurm or Grid Engine with two slots.

The daemons live in network and process namespaces of their own: they can reach nothing but each
other, and all end when the first process does.
"""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.shell import wait_until

_NEEDS = {
    "slurm": ("slurmctld", "slurmd", "sbatch", "munged"),
    "sge": ("sge_qmaster", "sge_execd", "qsub"),
}
_UNSHARE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


class Cluster:
    def __init__(self, kind, root):
        self.kind, self._root = kind, root
        self.env = os.environ | {
            "SLURM_CONF": f"{root}/slurm.conf",
            "SGE_ROOT": str(root),
            "SGE_CELL": "default",
            "SGE_ND": "1",  # Grid Engine's daemons stay in the foreground
        }
        self.prefix = []  # runs a command on the cluster's network

    def run(self, *command, check=True):
        done = subprocess.run(
            [*self.prefix, *map(str, command)], env=self.env, capture_output=True, text=True
        )
        assert done.returncode == 0 or not check, done
        return done.stdout

    def start(self, stack):
        daemons = self._prepare_slurm() if self.kind == "slurm" else self._prepare_sge()
        # Slurm resolves no name unless there is an address besides 127.0.0.1.
        network = "ip link set lo up; ip address add 127.0.0.2/8 dev lo; echo ready"
        script = f"{network}\nexec >{self._root}/daemons.log 2>&1\n{daemons}\nread _"
        first = subprocess.Popen(
            [*_UNSHARE, "sh", "-c", script],
            env=self.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        stack.callback(first.communicate)  # closing its input ends it
        assert first.stdout.readline() == b"ready\n"
        self.prefix = ["nsenter", f"--net=/proc/{first.pid}/ns/net"]
        if self.kind == "slurm":
            wait_until(lambda: self.run("sinfo", "-h", "-o", "%T", check=False) == "idle\n")
        else:
            self._configure_sge()

    def _kept_up(self, daemon):
        return f"while sleep 0.1; do [ -e {self._root}/outage ] || {daemon}; done &"

    def _prepare_slurm(self):
        root, host = self._root, socket.gethostname().partition(".")[0]
        settings = {
            "ClusterName": "lazygp",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "SlurmUser": "root",
            "AuthInfo": f"socket={root}/munge",
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "MessageTimeout": 3,
            "StateSaveLocation": root,
            "SlurmdSpoolDir": root / "spool",
            "SlurmctldPidFile": root / "controller.pid",
            "SlurmdPidFile": root / "node.pid",
            "SlurmdParameters": "config_overrides",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU_Memory",
            "DefMemPerCPU": 1000,
            "JobAcctGatherType": "jobacct_gather/linux",
            "JobAcctGatherParams": "OverMemoryKill",
            "JobAcctGatherFrequency": 1,
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "ReturnToService": 2,
            "MailProg": "/bin/true",
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=2000",
            "PartitionName": "main Nodes=ALL Default=YES State=UP",
        }
        (root / "spool").mkdir()
        (root / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        self.run("mungekey", "--create", "--keyfile", root / "munge.key")
        places = " ".join(f"--{name}-file={root}/munge.{name}" for name in ("key", "pid", "seed"))
        return (
            f"munged --foreground --origin=127.0.0.1 --socket={root}/munge {places} &\n"
            f"until [ -S {root}/munge ]; do sleep 0.1; done\n"
            f"{self._kept_up('slurmctld -D')}\nslurmd -D &"
        )

    def _edited(self, name, text, **changes):
        for key, value in changes.items():
            text, found = re.subn(rf"(?m)^{key}\s(.*\\\n)*.*", f"{key} {value}", text)
            assert found, key
        path = self._root / name
        path.write_text(text.replace("/var/spool/gridengine", str(self._root)))
        return path

    def _prepare_sge(self):
        root, shared = self._root, Path("/usr/share/gridengine")
        for folder in ("default/common", "spooldb", "qmaster/job_scripts", "execd"):
            (root / folder).mkdir(parents=True)
        for name in ("bin", "lib", "util", "utilbin"):
            (root / name).symlink_to(f"/var/lib/gridengine/{name}")
        bootstrap = (shared / "default-bootstrap").read_text()
        self._edited("default/common/bootstrap", bootstrap, admin_user="none")
        self._edited("default/common/act_qmaster", "localhost\n")
        self._edited("default/common/host_aliases", f"localhost {socket.gethostname()}\n")
        configuration = self._edited(
            "global",
            (shared / "default-configuration").read_text(),
            mailer="/bin/true",
            administrator_mail="none",
            login_shells="none",
            load_report_time="00:00:02",
            min_uid=0,
            min_gid=0,
        )
        tools, resources = Path("/usr/lib/gridengine"), shared / "util/resources"
        self.run(tools / "spoolinit", "berkeleydb", "libspoolb", root / "spooldb", "init")
        for kind, source in {
            "configuration": configuration,
            "complexes": resources / "centry",
            "usersets": resources / "usersets",
            "managers": "root",
        }.items():
            self.run(tools / "spooldefaults", kind, source)
        node = f"(until [ -e {root}/configured ]; do sleep 0.1; done; sge_execd) &"
        return f"{self._kept_up('sge_qmaster')}\n{node}"

    def _configure_sge(self):
        wait_until(lambda: self.run("qconf", "-sh", check=False))
        self.run("qconf", "-as", "localhost")
        quick = {"schedule_interval": "0:0:1", "flush_submit_sec": 1, "flush_finish_sec": 1}
        self.run("qconf", "-Msconf", self._edited("pace", self.run("qconf", "-ssconf"), **quick))
        queue = {"qname": "main", "hostlist": "localhost", "slots": 2, "shell": "/bin/sh"}
        queue |= {"load_thresholds": "NONE", "pe_list": "NONE"}
        self.run("qconf", "-Aq", self._edited("queue", self.run("qconf", "-sq"), **queue))
        (self._root / "configured").touch()
        wait_until(lambda: re.search(r"(?m)^main@.*lx-\w+ *$", self.run("qstat", "-f")))

    def queue(self):
        return self.run("squeue", "-h") if self.kind == "slurm" else self.run("qstat")

    def cancel(self, job_id):
        self.run("scancel" if self.kind == "slurm" else "qdel", job_id)

    def requeue(self, job_id):
        if self.kind == "sge":
            self.run("qmod", "-f", "-rj", job_id)
            return
        self.run("scontrol", "requeue", job_id)
        wait_until(lambda: self.run("squeue", "-h", "-j", job_id, "-o", "%T") == "PENDING\n")
        # Slurm would wait two minutes. It can be hurried, but a node refuses a job that comes
        # back within the second in which its credential was revoked.
        time.sleep(1.5)
        self.run("scontrol", "update", f"JobId={job_id}", "StartTime=now")

    @contextlib.contextmanager
    def suspended(self, job_id):
        on_slurm = self.kind == "slurm"
        self.run(*(("scontrol", "suspend") if on_slurm else ("qmod", "-sj")), job_id)
        try:
            yield
        finally:
            self.run(*(("scontrol", "resume") if on_slurm else ("qmod", "-usj")), job_id)

    @contextlib.contextmanager
    def unreachable(self):
        """Shut the controller down, and start it again afterwards. Jobs run on."""
        (self._root / "outage").touch()
        try:
            stop = (
                ("scontrol", "shutdown", "slurmctld") if self.kind == "slurm" else ("qconf", "-km")
            )
            self.run(*stop)
            yield
        finally:
            (self._root / "outage").unlink()


@contextlib.contextmanager
def running(kind):
    if os.geteuid() != 0:
        pytest.skip(f"starting {kind} needs root")
    if missing := [p for p in (*_NEEDS[kind], "ip", "unshare", "nsenter") if not shutil.which(p)]:
        pytest.skip(f"{missing[0]} is not installed; .ci/run lists the packages")
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("this machine does not allow new network and process namespaces")
    with contextlib.ExitStack() as stack:
        # Not under pytest's folder: munge wants a short path that everyone can search.
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=f"lazygp-{kind}-")))
        root.chmod(0o755)
        cluster = Cluster(kind, root)
        cluster.start(stack)
        yield cluster
