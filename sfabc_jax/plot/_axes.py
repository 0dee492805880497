"""What the plots share: axes, line styles and labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from sfabc_jax._text import for_latex

Style = dict[str, Any]  # Matplotlib's keyword arguments

_DASHES = ("-", "--", "-.", ":")


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot starts a backend, which a caller who brings axes may not want.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1]


def line_style(index: int) -> Style:
    """Lines differ in their dashes too, so that they survive printing in grey."""
    return {"color": f"C{index}", "linestyle": _DASHES[index % len(_DASHES)]}


def literal(name: object) -> str:
    """A name as a label that Matplotlib will not read as mathematics or as LaTeX."""
    if matplotlib.rcParams["text.usetex"]:
        return for_latex(str(name))
    return str(name).replace("$", r"\$")


def legend(ax: Axes, artists: Sequence[Artist], **options: Any) -> Legend:
    """Explicit labels keep a name that starts with an underscore in the legend."""
    labels = [str(artist.get_label()) for artist in artists]
    return ax.legend(artists, labels, fontsize="small", **options)


def clear_legend(ax: Axes, artists: Sequence[Artist]) -> None:
    """A legend that covers nothing: the axes grow a strip for it, or a long one goes beside them.

    Call it once the data, the scale and the limits are set.
    """
    box = legend(ax, artists, loc="upper right").get_window_extent()
    share = (box.height / ax.bbox.height) * 1.15 + 0.04  # A layout engine may shrink the axes.
    if share > 0.5:
        legend(ax, artists, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    (top,) = scale.inverted().transform([bottom + (top - bottom) / (1 - share)])
    ax.set_ylim(top=top, auto=None)  # What is drawn here later still rescales the axes.


def only(table: pd.DataFrame, column: str) -> str:
    """The label of the one value that a column may hold, or nothing if it is absent."""
    values = table[column].unique().tolist() if column in table else [""]
    if len(values) > 1:
        raise ValueError(
            f"this plot shows one {column}, but the table has {len(values)}: "
            f"select one, as in table[table[{column!r}] == {values[0]!r}]"
        )
    return literal(values[0])


def finish(ax: Axes, **labels: str) -> Axes:
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax
