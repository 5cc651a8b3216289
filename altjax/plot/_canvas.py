"""Axes, and text on them that is never read as markup."""

import textwrap
from typing import Any

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_IN_LEGEND = 12
_LETTERS_AN_INCH = 18


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(figsize=(6.8, 4.9), layout="constrained")[1]


def colours(count: int) -> list[Any]:
    """Distinct colours for a few series, and a ramp for many."""
    if count <= 10:
        return [f"C{index}" for index in range(count)]
    import matplotlib

    return [matplotlib.colormaps["viridis"](index / count) for index in range(count)]


def finished(ax: Any, title: str, x: str, y: str, legend: Any = ()) -> Any:
    """Label the axes. `legend` holds pairs of an artist and its label."""
    letters = _LETTERS_AN_INCH * ax.get_position().width * ax.figure.get_figwidth()
    lines = (textwrap.fill(own, max(int(0.8 * letters), 30)) for own in title.split("\n"))
    ax.set_title("\n".join(lines), fontsize="medium", wrap=False, **PLAIN)
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.grid(alpha=0.25)
    entries = list(legend)
    if len(entries) > _MOST_IN_LEGEND:
        entries = [*entries[: -2 : len(entries) // 8 + 1], *entries[-2:]]
    if entries:
        _legend_below(ax, entries)
    return ax


def _legend_below(ax: Any, entries: list[Any]) -> None:
    """Outside the axes, where it can cover nothing."""
    from matplotlib.transforms import offset_copy

    figure, place, first = ax.figure, ax.get_position(), ax.get_legend() is None
    letters = _LETTERS_AN_INCH * place.width * figure.bbox.width / figure.dpi
    columns = int(min(max(letters / (max(len(label) for _, label in entries) + 7), 1), 4))
    # Labels are set afterwards, since matplotlib hides one that begins with an underscore.
    box = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),
        fontsize="small",
        frameon=False,
        ncols=columns,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-30, units="points"),
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)
    if first and figure.get_layout_engine() is None:
        room = min(box.get_window_extent().height / figure.bbox.height, place.height / 2)
        ax.set_position([place.x0, place.y0 + room, place.width, place.height - room])


def note(ax: Any, text: str, place: Any, offset: tuple[float, float], **style: Any) -> None:
    """Text beside a point, moved by an offset in points."""
    style["bbox"] = {"facecolor": "white", "alpha": 0.75, "lw": 0, "pad": 0.5}
    ax.annotate(text, place, xytext=offset, textcoords="offset points", **style, **PLAIN)


def colour_bar(ax: Any, drawn: Any, label: str) -> None:
    ax.figure.colorbar(drawn, ax=ax).set_label(label, **PLAIN)
