"""Time against the number of points."""

from pathlib import Path

from matplotlib.figure import Figure


def plot_times(times: dict[str, dict[int, float]], title: str, file: Path) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (label, by_size), marker in zip(times.items(), "osD^v", strict=False):
        axes.loglog(list(by_size), list(by_size.values()), marker=marker, label=label)
    axes.set(xlabel="Points", ylabel="Seconds", title=title)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=120)
