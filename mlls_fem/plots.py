"""Matplotlib plots of a result. Each draws on `ax`, or on a new figure, and returns the axes.

Inputs and outputs are given by name or by position.
"""

from typing import TYPE_CHECKING, Literal

import numpy as np

from mlls_fem.approximation import effects
from mlls_fem.approximation.bundle import ArraySurrogate
from mlls_fem.approximation.fields.pictures import picture
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.approximation.sobol import is_constant, position_of, ranking
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.results import description
from mlls_fem.results.result import Result
from mlls_fem.support.arrays import Floats
from mlls_fem.support.text import number, scientific, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "density", "error_split", "field", "response", "sobol", "spread"]

_BLUE, _PALE, _ORANGE, _GREY = "#1f5fa8", "#a9c6e8", "#d9730d", "#555555"
_MOST_BARS = 12
_CLOUD_POINTS = 400


def density(
    result: Result | Surrogate, output: str | int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """A histogram of the output, with its mean and its central 90 %."""
    surrogate, ax = _scalar(result, output), _prepared(ax)
    if is_constant(surrogate.coefficients):
        return _only_text(ax, f"The output is constant: {number(float(surrogate.mean), 8)}")
    values = effects.affordable_sample(surrogate)[:, 0]
    first, low, high, last = np.quantile(values, [0.001, 0.05, 0.95, 0.999])
    bins = round(1.5 * len(values) ** (1 / 3))
    counts, edges = np.histogram(values, np.linspace(first, last, bins + 1))
    heights = counts / (len(values) * np.maximum(np.diff(edges), np.finfo(float).tiny))
    ax.stairs(heights, edges, fill=True, color=_PALE)
    ax.stairs(heights, edges, color=_BLUE)
    ax.axvline(float(surrogate.mean), color=_ORANGE, label="mean")
    ax.axvline(low, color=_GREY, linestyle=":", label="5 % and 95 %")
    ax.axvline(high, color=_GREY, linestyle=":")
    ax.set_xlabel(shortened(surrogate.outputs[0]), parse_math=False)
    ax.set_ylabel("probability density")
    ax.locator_params(nbins=6)
    return _with_legend(ax)


def sobol(result: Result | Surrogate, output: str | int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """First and total Sobol indices of the most important inputs.

    For an array or a field, they are shares of the variance of all its values together.
    """
    surrogate = _surrogate(result).overall().output(output)
    indices, names, ax = surrogate.sobol(), surrogate.inputs.names, _prepared(ax)
    if not indices.total.any():
        return _only_text(ax, "The output is constant, so no input matters.")
    shown = ranking(indices.total)[:_MOST_BARS]
    rows = np.arange(len(shown))
    ax.barh(rows, indices.first[shown], 0.7, color=_BLUE, label="alone (first)", zorder=2)
    bars = ax.barh(rows, indices.total[shown], 0.7, color=_PALE, label="with others (total)")
    ax.bar_label(bars, fmt="%.3f", padding=3, color=_GREY, fontsize="small")
    _name_rows(ax, [shortened(names[j]) for j in shown])
    among = f" (the top {len(shown)} of {len(names):,} inputs)" if len(names) > len(shown) else ""
    ax.set_xlabel(f"share of the variance{among}")
    return _with_legend(ax)


def response(
    result: Result | Surrogate,
    input: str | int = 0,
    output: str | int = 0,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The output against one input: at random points, and its mean over the other inputs."""
    surrogate, ax = _scalar(result, output), _prepared(ax)
    j = position_of("input", input, surrogate.inputs.names)
    points = surrogate.inputs.sample(_CLOUD_POINTS)
    ax.plot(points[:, j], surrogate(points), ".", color=_PALE, markersize=3)
    ax.plot(*effects.main_effect(surrogate, j), color=_BLUE, linewidth=2)
    ax.set_xlabel(shortened(surrogate.inputs.names[j]), parse_math=False)
    ax.set_ylabel(shortened(surrogate.outputs[0]), parse_math=False)
    ax.locator_params(nbins=5)
    return ax


def spread(
    result: Result | Surrogate, output: str | int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The mean and standard deviation of an array along its coordinates, or else of all outputs."""
    surrogate, ax = _surrogate(result), _prepared(ax)
    if output is not None or len(surrogate.outputs) == 1:
        name, surrogate = (
            surrogate.overall().output(output or 0).outputs[0],
            surrogate.output(output or 0),
        )
        ax.set_ylabel(shortened(name), parse_math=False)
    if isinstance(surrogate, FieldSurrogate):
        raise ValueError(f"{surrogate.outputs[0]!r} is a field, which plots.field draws")
    mean, std = np.atleast_1d(surrogate.mean, surrogate.std)
    positions, label = _positions(surrogate, len(mean))
    order = np.argsort(positions, kind="stable")
    positions, mean, std = positions[order], mean[order], std[order]
    ax.plot(positions, mean, color=_BLUE, label="mean")
    ax.fill_between(positions, mean - std, mean + std, color=_PALE, label="± standard deviation")
    ax.set_xlabel(label)
    ax.locator_params(axis="x", integer=bool((positions % 1 == 0).all()))
    return _with_legend(ax)


def field(
    result: Result | Surrogate,
    output: str | int = 0,
    statistic: Literal["mean", "std"] = "mean",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """A field's mean or standard deviation; in a solid, on the plane where it varies most.

    A vector or tensor shows the magnitude of its mean, or the root of its summed variances.
    """
    surrogate = _surrogate(result).output(output)
    if not isinstance(surrogate, FieldSurrogate):
        raise ValueError(f"the output {output!r} is no field")
    if statistic not in ("mean", "std"):
        raise ValueError(f'statistic must be "mean" or "std", got {statistic!r}')
    shown, ax = picture(surrogate), _prepared(ax)
    values, x = getattr(shown, statistic), np.moveaxis(shown.points, -1, 0)
    title = f"{'mean' if statistic == 'mean' else 'standard deviation'} of "
    cut = "" if shown.cut is None else f", at {'xyz'[shown.cut[0]]} = {number(shown.cut[1])}"
    ax.set_title(title + shortened(surrogate.outputs[0]) + cut, parse_math=False)
    ax.set_xlabel("xyz"[shown.axes[0]])
    if len(shown.axes) == 1:
        ax.plot(x[0], values, color=_BLUE)
        return ax
    colours = "viridis" if statistic == "mean" else "magma"
    drawn = (
        ax.pcolormesh(*x, values, cmap=colours, rasterized=True)
        if values.ndim == 2
        else ax.scatter(x[0], x[1], 4, values, cmap=colours, rasterized=True)
    )
    ax.set(aspect="equal", ylabel="xyz"[shown.axes[1]])
    is_wide = shown.aspect < 0.5
    ax.figure.colorbar(
        drawn, ax=ax, location="bottom" if is_wide else "right", shrink=0.9, panchor=False
    )
    return ax


def error_split(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The parts of the error estimate. They combine roughly as a root of summed squares."""
    parts, ax = description.error_parts(result), _prepared(ax)
    if not parts:
        return _only_text(ax, "This run has no error estimate.")
    colours = [{"mesh": _GREY, "all together": _BLUE}.get(name, _PALE) for name in parts]
    bars = ax.barh(
        range(len(parts)), np.nan_to_num(list(parts.values()), posinf=0), 0.7, color=colours
    )
    labels = [scientific(part, 2) if np.isfinite(part) else "unknown" for part in parts.values()]
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    ax.bar_label(bars, labels, padding=4, color=_GREY, fontsize="small", bbox=backing)
    if (goal := description.tolerance(result)) is not None:
        ax.axvline(goal, color=_ORANGE, linestyle="--", label="tolerance")
    _name_rows(ax, list(parts))
    ax.set_xlabel("estimated L2 error")
    ax.locator_params(axis="x", nbins=5)
    return _with_legend(ax)


def convergence(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The error estimate after each round of solves, against the work so far."""
    rounds, ax = description.estimated_rounds(result), _prepared(ax)
    if not rounds:
        return _only_text(ax, "No round of this run has an error estimate above zero.")
    ax.loglog(*zip(*rounds, strict=True), "o-", color=_BLUE, markersize=4, label="error estimate")
    if goal := description.tolerance(result):
        ax.axhline(goal, color=_ORANGE, linestyle="--", label="tolerance")
    # Within less than a decade, the labels of the minor ticks would run into each other.
    low, high = ax.get_xlim()
    ax.set_xlim(min(low, high / 12), high)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xlabel("work (seconds)" if result.work_is_measured else "work")
    ax.set_ylabel("L2 error")
    return _with_legend(ax)


def _surrogate(result: Result | Surrogate) -> Surrogate:
    return result.surrogate if isinstance(result, Result) else result


def _scalar(result: Result | Surrogate, output: str | int) -> Surrogate:
    surrogate = _surrogate(result).output(output)
    if isinstance(surrogate, FieldSurrogate | ArraySurrogate):
        raise ValueError(
            f"the output {output!r} has many values, and this plot takes one: pass a field's "
            "at(x), or an array's own surrogate, with the position of that value"
        )
    return surrogate


def _positions(surrogate: Surrogate, count: int) -> tuple[Floats, str]:
    if not isinstance(surrogate, ArraySurrogate):
        return np.arange(1.0, count + 1), "output number"
    places = surrogate.coordinates.reshape(count, -1)
    if places.shape[1] == 1:
        return places[:, 0], "coordinate"
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
    return np.cumsum(steps), "distance along the points"


def _prepared(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot  # slow to import

        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(scilimits=(-3, 5))
    return ax


def _name_rows(ax: "Axes", names: list[str]) -> None:
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.margins(x=0.18)
    ax.set_xlim(left=0)


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    return ax


def _only_text(ax: "Axes", text: str) -> "Axes":
    ax.set_axis_off()
    ax.text(0.5, 0.5, text, ha="center", va="center", color=_GREY, transform=ax.transAxes)
    return ax
