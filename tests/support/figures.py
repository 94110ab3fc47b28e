"""Looking at what `ccbmgr plot` draws."""

from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.support.tools import run


def plotted(monkeypatch, path, *options):
    """The figure that would be saved. Rendering it is slow, so that is left to a few tests."""
    figures = []
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
        result = run("plot", path, *options)
    assert result.exit_code == 0, result.output
    return figures[0]


def words_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title("left").startswith(title))
    return axes


def shaded(axes, label):
    """The start and end of each span that is shaded under this label."""
    (spans,) = (each for each in axes.collections if each.get_label() == label)
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in spans.get_paths()]


def legend_of(figure):
    (legend,) = figure.legends
    return [text.get_text() for text in legend.get_texts()]
