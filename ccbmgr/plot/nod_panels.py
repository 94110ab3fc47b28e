"""A nod's bins and its fit, in a panel for each port."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccbmgr.analysis.ccb_scan import CcbScan
from ccbmgr.analysis.nod import BIN_S, NodFit
from ccbmgr.plot import panels
from ccbmgr.plot.panels import BLUE, GREY, MK_PER_K, NOTE, ORANGE


def draw_nod(figure: Figure, scan: CcbScan, nod: NodFit) -> None:
    for column, axes in enumerate(panels.time_axes(figure, scan)):
        if np.isnan(nod.kelvin[column]):
            panels.say_why_empty(axes, "not fitted")
        else:
            _draw_port(axes, nod, column)
    figure.supylabel("SIG − REF, less its standing offset, mK", size=10)


def _draw_port(axes: Axes, nod: NodFit, column: int) -> None:
    bins_k, model_k = nod.bins_k[:, column], nod.model_k[:, column]
    offset_k = (np.nanmin(model_k) + np.nanmax(model_k)) / 2
    bins_mk, model_mk = MK_PER_K * (bins_k - offset_k), MK_PER_K * (model_k - offset_k)
    on = ~np.isnan(model_k)
    axes.plot(nod.seconds[on], bins_mk[on], ".", color=BLUE, ms=4, label=f"{BIN_S} s on source")
    axes.plot(nod.seconds[~on], bins_mk[~on], ".", color=GREY, ms=4, label="not used")
    axes.plot(nod.seconds, model_mk, color=ORANGE, linewidth=1.5, label="fit")
    source_mk, error_mk = MK_PER_K * nod.kelvin[column], MK_PER_K * nod.error_k[column]
    result = f"{source_mk:.2f} ± {error_mk:.2f} mK, χ² {nod.chi2[column]:.2f}"
    axes.set_title(result.replace("-", "−"), loc="right", size=8, c=NOTE)
