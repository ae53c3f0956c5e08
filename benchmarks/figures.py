"""Draw the figures of the manual from the tables that the other benchmarks have recorded."""

import argparse
import csv
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbms.experiments.plots import line_styles

Table = list[dict[str, Any]]

OURS, GREY, BLUE, ORANGE = "#5D3A9B", "#999999", "#0072B2", "#D55E00"


def where(table: Table, **wanted: object) -> Table:
    return [line for line in table if all(line[key] == value for key, value in wanted.items())]


def column(table: Table, key: str) -> list[Any]:
    return [line[key] for line in table]


def distinct(table: Table, key: str) -> list[Any]:
    return list(dict.fromkeys(column(table, key)))


def panels(titles: Sequence[str], across: int, x: str, y: str, **shared: bool) -> list[Axes]:
    down = -(-len(titles) // across)
    figure = Figure(figsize=(max(7.5, 2.6 * across), 1.1 + 2.5 * down), layout="constrained")
    grid = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for axes, title in zip(grid, titles, strict=True):
        axes.set_title(title, fontsize=10)
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    for axes in grid[-across:]:
        axes.set_xlabel(x)
    for axes in grid[::across]:
        axes.set_ylabel(y)
    return grid


def curves(table: Table, by_panel: str, by_curve: str, across: int) -> Iterable[Axes]:
    """NMSE against SNR."""
    titles, styles = distinct(table, by_panel), line_styles(distinct(table, by_curve))
    grid = panels(titles, across, "SNR (dB)", "NMSE (dB)", sharex=True)
    for axes, title in zip(grid, titles, strict=True):
        for name, style in styles.items():
            lines = where(table, **{by_panel: title, by_curve: name})
            axes.plot(column(lines, "snr_db"), column(lines, "nmse_db"), **style)
        axes.set_xticks(distinct(table, "snr_db"))
    return grid


def rows(table: Table, labels: Sequence[str], x: str) -> Axes:
    """For one line of the table per row."""
    figure = Figure(figsize=(7.5, 1.2 + 0.27 * len(table)), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylim=(len(table) - 0.4, -0.6))
    axes.set_yticks(range(len(table)), labels)
    axes.grid(color="0.9", linewidth=0.6, axis="x")
    axes.set_axisbelow(True)
    return axes


def channels(table: Table) -> Iterable[Axes]:
    return curves(where(table, front_end="ULAs"), "channels", "estimator", 5)


def speed(table: Table) -> Iterable[Axes]:
    labels = [f"{line['estimator']}  ({line['nmse_db']:.1f} dB)" for line in table]
    axes = rows(table, labels, "Speed per channel over the paper's BMSGraSP in NumPy")
    for size, color in ((1, GREY), (32, BLUE), (256, ORANGE)):
        values = column(table, f"speed_at_batch_{size}")
        axes.plot(values, range(len(table)), "o", color=color, label=f"batch {size}")
    axes.set_xscale("log")
    axes.set_xticks([1, 2, 5, 10, 20, 50, 100], [f"{n}×" for n in (1, 2, 5, 10, 20, 50, 100)])
    return [axes]


def faults(table: Table) -> Iterable[Axes]:
    axes = rows(table, column(table, "fault"), "Files that lose over 6 dB")
    for key, color, label in (
        ("harmed", ORANGE, "missed"),
        ("flagged", BLUE, "with a note, or a forecast within 3 dB"),
    ):
        axes.barh(range(len(table)), column(table, key), color=color, label=label)
    axes.xaxis.get_major_locator().set_params(integer=True)
    return [axes]


def interval(table: Table) -> Iterable[Axes]:
    labels = [f"{line['channels']}  ({line['median_width_db']:.1f} dB wide)" for line in table]
    axes = rows(table, labels, "Share of the channels (%)")
    for key, color, label in (
        ("covered_percent", BLUE, "error inside the 90% interval"),
        ("within_3db_percent", ORANGE, "forecast within 3 dB"),
    ):
        axes.plot(column(table, key), range(len(table)), "o", color=color, label=label)
    axes.axvline(90, color="black", linewidth=0.8)
    return [axes]


def calibration(table: Table) -> Iterable[Axes]:
    table = [line for line in table if line["snr_db"] == 15]
    axes = rows(table, [f"{x['system']}, {x['channels']}" for x in table], "NMSE (dB) at 15 dB")
    for key, style in (
        ("ignored", {"color": GREY, "marker": "o"}),
        ("learned", {"color": OURS, "marker": "o"}),
        ("told", {"color": "black", "marker": "|", "markersize": 12}),
    ):
        axes.plot(column(table, key), range(len(table)), linestyle="", label=key, **style)
    return [axes]


#: Each figure's table, and what draws it.
FIGURES: dict[str, tuple[str, Callable[[Table], Iterable[Axes]]]] = {
    "channels": ("neural", channels),
    "scale": ("scale", lambda table: curves(table, "channels", "scale", 2)),
    "sites": ("sites", lambda table: curves(table, "site", "prior", 3)),
    **{each.__name__: (each.__name__, each) for each in (speed, faults, interval, calibration)},
}


def read(path: Path) -> Table:
    def value(text: str) -> float | str:
        return float(text) if text.lstrip("-").replace(".", "", 1).isdigit() else text

    with path.open(encoding="utf-8") as file:
        return [{key: value(text) for key, text in line.items()} for line in csv.DictReader(file)]


def draw(folder: Path) -> None:
    """Those figures whose tables are in the folder."""
    for name, (table, plot) in FIGURES.items():
        if (path := folder / f"{table}.csv").exists():
            first, *_ = plot(read(path))
            legend = first.get_legend_handles_labels()
            first.figure.legend(*legend, loc="outside lower center", ncols=7, frameon=False)
            first.figure.savefig(folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("runs/results"))
    draw(parser.parse_args().folder)
