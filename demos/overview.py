"""Run the README's first example, and draw its picture: python demos/overview.py [FILE.png]"""

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

import mlls_fem as ml

readme, names = (Path(__file__).resolve().parents[1] / "README.md").read_text("utf-8"), {}
exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
result = names["result"]

figure = Figure(figsize=(11.5, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 0.85])
ml.plots.field(result, "u", "mean", ax=left)
ml.plots.field(result, "u", "std", ax=middle)

solves = [level.solves for level in result.levels]
meshes = [f"{level.unknowns:,}" for level in result.levels]
right.bar_label(right.bar(meshes, solves, color="#1f5fa8"), padding=2)
right.set(xlabel="unknowns of the mesh", ylabel="PDE solves", title="many coarse solves, few fine")
right.spines[["top", "right"]].set_visible(False)
right.margins(y=0.1)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=140)
