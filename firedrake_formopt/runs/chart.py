"""The picture of a run's history."""

from collections.abc import Sequence

import numpy as np

from ..designs.pictures import COLOURS, Figure
from ..optimizers.stage import Record


def history_figure(history: Sequence[Record]) -> Figure:
    constrained = bool(history[0].constraints)
    figure = Figure(figsize=(7, 2.6 * (1 + constrained)), dpi=130, layout="constrained")
    axes = figure.subplots(1 + constrained, sharex=True, squeeze=False)[:, 0]
    costs = np.array([record.cost for record in history])
    axes[0].plot(costs, ".-", color=COLOURS["material"])
    axes[0].set(ylabel="cost J", yscale="log" if 0 < costs.min() < costs.max() / 30 else "linear")
    if constrained:
        axes[1].axhline(1, color="#9aa0a6", linewidth=1)
        axes[1].plot([record.constraints for record in history], ".-")
        axes[1].set(ylabel="constraint C")
        if len(history[0].constraints) > 1:
            axes[1].legend(axes[1].lines[1:], range(1, len(history[0].constraints) + 1))
    axes[-1].set(xlabel="iteration")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure
