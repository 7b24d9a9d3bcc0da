"""The convergence plot of a run, which `folder.RunFolder` saves as history.png."""

from collections.abc import Sequence

import numpy as np

from ..designs.pictures import COLOURS, Figure
from ..optimizers.stage import Record

_LOG_SCALE_RATIO = 30  # positive costs that span more than this factor get a logarithmic axis


def history_figure(history: Sequence[Record]) -> Figure:
    """Plot the cost J by iteration, and below it the constraints C, which are normalized to have their bound at 1."""
    constrained = bool(history[0].constraints)
    panels = 2 if constrained else 1
    figure = Figure(figsize=(7, 2.6 * panels), dpi=130, layout="constrained")
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    costs = np.array([record.cost for record in history])
    axes[0].plot(costs, ".-", color=COLOURS["material"])
    axes[0].set(ylabel="cost J", yscale="log" if 0 < costs.min() < costs.max() / _LOG_SCALE_RATIO else "linear")
    if constrained:
        axes[1].axhline(1, color="#9aa0a6", linewidth=1)
        axes[1].plot([record.constraints for record in history], ".-")
        axes[1].set(ylabel="constraint C")
        if len(history[0].constraints) > 1:
            axes[1].legend(axes[1].lines[1:], range(1, len(history[0].constraints) + 1))
    axes[-1].set(xlabel="iteration")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure
