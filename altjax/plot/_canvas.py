"""Axes, and text on them that is never read as markup."""

from typing import Any

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_IN_LEGEND = 12


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(figsize=(6.8, 4.4), layout="constrained")[1]


def colours(count: int) -> list[Any]:
    """Distinct colours for a few series, and a ramp for many."""
    if count <= 10:
        return [f"C{index}" for index in range(count)]
    import matplotlib

    return [matplotlib.colormaps["viridis"](index / count) for index in range(count)]


def finished(ax: Any, title: str, x: str, y: str, legend: Any = (), corner: str = "best") -> Any:
    """Label the axes. `legend` holds pairs of an artist and its label."""
    ax.set_title(title, fontsize="medium", wrap=False, **PLAIN)
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.grid(alpha=0.25)
    entries = list(legend)
    if len(entries) > _MOST_IN_LEGEND:
        entries = [*entries[: -2 : len(entries) // 8 + 1], *entries[-2:]]
    if entries:
        # Labels are set afterwards, since matplotlib hides one that begins with an underscore.
        box = ax.legend(
            [artist for artist, _ in entries], ["-"] * len(entries), fontsize="small", loc=corner
        )
        for text, (_, label) in zip(box.get_texts(), entries, strict=True):
            text.set(text=label, **PLAIN)
    return ax


def colour_bar(ax: Any, drawn: Any, label: str) -> None:
    ax.figure.colorbar(drawn, ax=ax).set_label(label, **PLAIN)
