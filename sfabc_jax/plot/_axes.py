"""What the plots share: axes, line styles and labels."""

import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from sfabc_jax._text import for_latex
from sfabc_jax.stats._groups import labels, setting_columns

Style = dict[str, Any]  # Matplotlib's keyword arguments

_DASHES = ("-", "--", "-.", ":")
# The axes of the figures made here, which may grow to hold a legend.
OWN_AXES: weakref.WeakSet[Axes] = weakref.WeakSet()


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot starts a backend, which a caller who brings axes may not want.
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1]
    OWN_AXES.add(ax)
    return ax


def lines_of(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The label and the rows of each setting of each method."""
    for label, rows in table.groupby(labels(table, setting_columns(table)), sort=False):
        yield literal(label), rows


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
    texts = [str(artist.get_label()) for artist in artists]
    return ax.legend(
        artists, texts, fontsize="small", columnspacing=1.2, handletextpad=0.5, **options
    )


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
