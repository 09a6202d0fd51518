"""A private Slurm with one node, for `slurm.py`."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

CONFIGURATION = """
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=10
NodeName={host} NodeAddr=127.0.0.1 CPUs=32 RealMemory=1000000 State=UNKNOWN
PartitionName=all Nodes={host} Default=YES State=UP
"""
_ISOLATED = "PRIVATE_SLURM_IS_ISOLATED"


def isolate():
    """Start this program again with only a loopback network, and with processes of its own.

    Nothing outside can then be reached, and whatever it starts ends with it, however it ends.
    """
    if _ISOLATED not in os.environ:
        options = "--net", "--pid", "--fork", "--mount-proc", "--kill-child"
        command = ["unshare", *options, sys.executable, *sys.argv]
        os.execvpe("unshare", command, {**os.environ, _ISOLATED: "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # The C library resolves no address for Slurm on a machine whose only one is 127.0.0.1.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.5)


@contextlib.contextmanager
def running_slurm(folder: Path):
    """Slurm's commands reach this one, through SLURM_CONF."""
    folder.chmod(0o755)  # munged wants everyone to reach its socket
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(128))
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    files = (
        f"--{name}={folder}/munge.{name}"
        for name in ("socket", "key-file", "pid-file", "seed-file")
    )
    with contextlib.ExitStack() as daemons:

        def start(*command):
            log = daemons.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = daemons.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            daemons.callback(daemon.terminate)

        start("munged", "--foreground", *files)
        wait_for((folder / "munge.socket").exists, 20)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: output("sinfo", "-h", "-o", "%T") == "idle", 60)
        yield
