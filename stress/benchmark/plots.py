"""The figures of docs/benchmarks.md."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

folder: Path | None = None  # nothing is drawn without one


def _lines(
    axes: Any, xs: Sequence[int], labels: list[str], series: Mapping[str, list[float]]
) -> None:
    # Hollow markers of different shapes keep lines that coincide apart.
    for (name, ys), marker in zip(series.items(), itertools.cycle("osD^vx+*<>")):
        ours = name in (
            "CountMinSketch",
            "The recommended sketch",
            'Only "auto" counters',
            "RateLimiter",
        )
        style = (
            {"color": "black", "linewidth": 2.2} if ours else {"linewidth": 1, "linestyle": "--"}
        )
        axes.loglog(xs, ys, marker=marker, fillstyle="none", label=name, **style)
    axes.set_xticks(xs, labels)
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def _figure(panels: int, width: float) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 4), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _save(figure: Any, file: Path) -> None:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(file, dpi=100, metadata={"Software": None})


def threads(counts: Sequence[int], rates: Mapping[str, list[float]], cores: int | None) -> None:
    if folder:
        figure, (axes,) = _figure(1, 8)
        _lines(axes, counts, list(map(str, counts)), rates)
        axes.set(
            xlabel=f"Threads, on {cores} cores",
            ylabel="Million counts a second, all threads",
            title="With the GIL off: higher is better",
        )
        _save(figure, folder / "threads.png")


def flood(
    sizes: Sequence[int], shares: Mapping[str, list[float]], memory: Mapping[str, list[float]]
) -> None:
    if folder:
        figure, (left, right) = _figure(2, 11)
        labels = [f"{size // 1000:,}k" for size in sizes]
        _lines(right, sizes, labels, memory)
        _lines(left, sizes, labels, shares)
        left.set_yscale("symlog", linthresh=0.01)
        left.set_ylim(bottom=-0.001, top=150)
        left.yaxis.set_major_formatter("{x:g}")
        left.set(xlabel="Addresses in the flood", title="% of new clients that lose a request")
        right.set(xlabel="Addresses in the flood", title="MB of memory")
        _save(figure, folder / "flood.png")


def errors(budgets: Sequence[int], by_stream: Mapping[str, Mapping[str, list[float]]]) -> None:
    if folder:
        figure, panels = _figure(len(by_stream), 3 + 4 * len(by_stream))
        for axes, (title, series) in zip(panels, by_stream.items(), strict=True):
            drawn = {
                name: ys for name, ys in series.items() if not name.startswith("CountMinSketch,")
            }
            _lines(axes, budgets, [str(nbytes // 1024) for nbytes in budgets], drawn)
            axes.set(xlabel="KiB of counters", ylabel="Mean error: lower is better", title=title)
        _save(figure, folder / "accuracy.png")
