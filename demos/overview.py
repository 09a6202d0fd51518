"""Draw the README's picture from a fit of Kink: python demos/overview.py [FILE.png]"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mlls_fem as ml
from mlls_fem.models import Kink

result = ml.fit(Kink(dim=3), tol=5e-6, seed=0)

figure = Figure(figsize=(11, 3.3), layout="constrained")
left, middle, right = figure.subplots(
    1, 3, width_ratios=[1, 1.15, 1.15], gridspec_kw={"wspace": 0.06}
)

solves = [level.solves for level in result.levels]
meshes = [f"{level.unknowns:,}" for level in result.levels]
left.bar_label(left.bar(meshes, solves, color="#1f5fa8", log=True), fmt="{:,.0f}", padding=2)
left.set(xlabel="unknowns of the mesh", ylabel="PDE solves", ylim=(1, 3 * max(solves)))
left.tick_params(axis="x", labelsize="small")
left.spines[["top", "right"]].set_visible(False)

y1, y2 = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2)
contours = middle.contourf(
    y1, y2, result.surrogate({"y1": y1, "y2": y2, "y3": 0}), 14, cmap="Blues"
)
figure.colorbar(contours).ax.set_title("Q", fontsize="medium")
middle.set(xlabel="y1", ylabel="y2", xticks=[-1, 0, 1], yticks=[-1, 0, 1])

ml.plots.density(result, ax=right)
right.legend(loc="lower center", framealpha=1)

left.set_title("Many coarse solves, few fine ones")
middle.set_title(f"A surrogate, error estimate {result.error_estimate:.0e}")
right.set_title("Its statistics, with no more solves")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=140)
