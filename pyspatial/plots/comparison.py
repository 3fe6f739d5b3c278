"""The figure of a comparison of two fits."""

from matplotlib.figure import Figure

from pyspatial.assessment.agreement import Agreement, variables
from pyspatial.core.fitted import Fitted
from pyspatial.plots.canvas import BLUE, GREY, ORANGE
from pyspatial.plots.general import MOST_PANELS, draw_density, panels


def plot_comparison(a: Fitted, b: Fitted, found: Agreement) -> Figure:
    both = variables(a), variables(b)
    names = list(found.table.index[found.table["mc_error"].notna()][-MOST_PANELS:])
    figure, axes = panels(names)
    for panel, name in zip(axes, names, strict=True):
        if name not in a.effect_names:
            for own, colour, label in zip(both, (BLUE, ORANGE), found.names, strict=True):
                draw_density(panel, own[name][0].ravel(), colour, label)
            continue
        first, second = (own[name][1] for own in both)
        panel.plot(first[[2, 4]].ravel(), second[[2, 4]].ravel(), ".", color=GREY, markersize=2)
        panel.plot(first[0], second[0], ".", color=BLUE, markersize=3)
        panel.axline((first[0, 0], first[0, 0]), slope=1, color="black", linewidth=0.5)
        panel.set(xlabel=f"{found.names[0]}: means and 95% limits", ylabel=found.names[1])
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(frameon=False)
    figure.suptitle(f"Verdict: {found.verdict}")
    return figure
