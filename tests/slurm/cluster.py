"""A real Slurm of two nodes and a head node, each in network, host-name and mount namespaces.

MPI takes the nodes for two hosts, since each has its own name, address and /dev/shm. The bridge
between them lies in the head's namespace, so the machine's own network is not touched. This needs
root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
"""

import contextlib
import os
import re
import signal
import subprocess
import time
from pathlib import Path

ADDRESSES = {"head": "10.88.0.254", "n1": "10.88.0.1", "n2": "10.88.0.2"}
NODES = ("n1", "n2")
CPUS = 2  # of a node
GRACE_SECONDS = 25
PATIENCE = 400

SETTINGS = """\
ClusterName=drill
SlurmctldHost=head
SlurmUser=root
# A requeued job waits until its credential has expired.
AuthInfo=socket={home}/munge/socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/head.pid
SlurmdPidFile={home}/%n.pid
SlurmctldLogFile={home}/head.log
SlurmdLogFile={home}/%n.log
SlurmdParameters=config_overrides
SlurmdTimeout=30
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
TmpFS=/dev/shm
MailProg=/bin/true
MinJobAge=3600
ReturnToService=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=n[1-2] CPUs={cpus} RealMemory=2000
PartitionName=plain Nodes=ALL PriorityTier=1 Default=YES
PartitionName=grace Nodes=ALL PriorityTier=1 GraceTime={grace}
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""


def call(*words, **more):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True, **more)


def wait_until(condition, what, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.25)
    return found


class Cluster(contextlib.ExitStack):
    """`home` takes its state, and must have a short path. Jobs get `environment`."""

    def __init__(self, home, environment):
        super().__init__()
        self.home, self._daemons = Path(home), {}
        self.environment = environment | {"SLURM_CONF": str(self.home / "slurm.conf")}

    def start(self):
        self._configure()
        self._connect()
        munge = self.home / "munge"
        call("mungekey", "--create", "--keyfile", munge / "key")
        files = [f"--{name}-file={munge / name}" for name in ("key", "pid", "log", "seed")]
        self._start("head", "munged", "--foreground", "--force", f"--socket={munge}/socket", *files)
        wait_until((munge / "socket").exists, "munge", 30)
        self._start("head", "slurmctld", "-D")
        for node in NODES:
            self.boot(node)

    def _configure(self):
        for name in ("state", "munge", *(f"spool-{node}" for node in NODES)):
            (self.home / name).mkdir()
        text = SETTINGS.format(home=self.home, cpus=CPUS, grace=GRACE_SECONDS)
        (self.home / "slurm.conf").write_text(text)
        # From this version on, Slurm wants systemd's control groups unless it is told otherwise.
        if int(re.search(r"\d+", call("slurmd", "-V").stdout)[0]) >= 24:
            (self.home / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        hosts = {"localhost": "127.0.0.1"} | ADDRESSES
        (self.home / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in hosts.items()))

    def _namespace(self, host):
        return f"qce-drill-{os.getpid()}-{host}"

    def _connect(self):
        def ip(host, command):
            call("ip", "-n", self._namespace(host), *command.split())

        for host in ADDRESSES:
            call("ip", "netns", "add", self._namespace(host))
            self.callback(self._remove, host)
            ip(host, "link set lo up")
        ip("head", "link add eth0 type bridge")
        for node in NODES:
            ip("head", f"link add to-{node} type veth peer name eth0 netns {self._namespace(node)}")
            ip("head", f"link set to-{node} master eth0 up")
        for host, address in ADDRESSES.items():
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")

    def _remove(self, host):
        self.cut_power(host)
        call("ip", "netns", "delete", self._namespace(host))

    def _start(self, host, *command):
        private = 'hostname "$1"; mount --bind "$2" /etc/hosts; mount -t tmpfs tmpfs /dev/shm'
        namespaces = ["nsenter", f"--net=/run/netns/{self._namespace(host)}", "unshare", "-u", "-m"]
        shell = ["sh", "-ec", f'{private}; shift 2; exec "$@"', "-", host, self.home / "hosts"]
        with (self.home / f"{host}.out").open("a") as log:
            self._daemons[host, command[0]] = subprocess.Popen(
                [*namespaces, *shell, *command],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def boot(self, node):
        self._start(node, "slurmd", "-D", "-b", "-N", node)
        state = ["sinfo", "--noheader", "--nodes", node, "--partition=plain", "--format=%t"]
        wait_until(lambda: self.run(*state).stdout.strip() in ("idle", "mix", "alloc"), node, 90)

    def cut_power(self, host):
        while pids := call("ip", "netns", "pids", self._namespace(host)).stdout.split():
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            for daemon in self._daemons.values():
                daemon.poll()

    def run(self, *words, cwd=None, **variables):
        """Run a command on the head node, as a user who has logged in."""
        enter = ["nsenter", "-t", self._daemons["head", "slurmctld"].pid, "-n", "-u", "-m"]
        return subprocess.run(
            list(map(str, [*enter, f"--wd={cwd or os.getcwd()}", *words])),
            env=self.environment | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    def submit(self, *words, **variables):
        done = self.run("sbatch", "--parsable", *words, **variables)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def facts(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job).stdout))

    def wait_until_empty(self):
        """A job that is being requeued may seem to have left, so the queue must stay empty."""

        def is_empty():
            done = self.run("squeue", "--noheader")
            return done.returncode == 0 and not done.stdout

        wait_until(lambda: is_empty() and not time.sleep(1) and is_empty(), "the queue to empty")
