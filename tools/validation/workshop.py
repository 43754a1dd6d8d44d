"""Runs shipped jobs into one folder, and keeps their figures there."""

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qce_mpi.parallel.environment import launch_command, launch_environment
from qce_mpi.report import drawing
from qce_mpi.report.results import Results


class Workshop:
    def __init__(self, home: Path, ranks: int) -> None:
        self.home, self.figures, self._ranks = home, home / "figures", ranks

    def launch(self, *words: object) -> None:
        print("qce-mpi", *words, file=sys.stderr, flush=True)
        command = [*launch_command(self._ranks), sys.executable, "-m", "qce_mpi", *map(str, words)]
        subprocess.run(command, env=launch_environment(), check=True, stdout=subprocess.DEVNULL)

    def run(self, job: str, name: str = "", keys: Mapping[str, Any] = {}) -> Results:
        """With dotted `keys` changed, into the folder `name`."""
        folder = self.home / (name or job)
        if not (folder / "status.json").exists() or Results(folder).status["state"] != "finished":
            changes = (f"--set={key}={json.dumps(value)}" for key, value in keys.items())
            self.launch(job, *changes, "--out", folder, "--resume")
        return Results(folder)

    def keep(self, name: str, figure: Figure) -> None:
        drawing.save(self.figures / f"{name}.png", drawing.png(figure, 80))


def effort(run: Results) -> dict[str, Any]:
    table = run.diagnostics
    return {
        "steps": int(table["step"][-1]),
        "iterations_a_step": table["iterations"][1:].mean(),
        "rejections": int(table["rejections"].sum()),
        "seconds": run.status["wall_seconds"],
        "energy": table["energy"][[0, -1]].tolist(),
        "largest_energy_rise": np.diff(table["energy"]).max(),
    }
