"""The run that test_kill.py kills: `python kill_job.py FOLDER`."""

import os
import sys
import time
from pathlib import Path

from run_cases import write_log

import mlls_fem as ml
from mlls_fem.models import Kink

FOLDER = Path(sys.argv[1])
# A process group of its own lets the test kill this rank together with its compiler.
if os.getpgrp() != os.getpid():
    os.setpgid(0, 0)
(FOLDER / f"{os.getpid()}.group").touch()


class LoggedKink(Kink):
    def solve_batch(self, level, points, comm):
        time.sleep(0.002 * len(points))  # so that kills fall inside rounds
        values = super().solve_batch(level, points, comm)
        write_log(FOLDER, level, points)
        return values


result = ml.fit(LoggedKink(dim=2), tol=1e-4, store=FOLDER / "samples.sqlite")
result.save(FOLDER / "result.npz")
