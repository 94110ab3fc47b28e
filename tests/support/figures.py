"""Looking at what `ccbmgr plot` draws."""

from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.support.tools import run


def plotted(monkeypatch, path, *options):
    """The figure, once it has been saved."""
    figures, save = [], Figure.savefig
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda f, *a, **k: (figures.append(f), save(f, *a, **k)))
        result = run("plot", path, "-o", path.with_name("look.png"), *options)
    assert result.exit_code == 0, result.output
    return figures[0]


def words_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))
