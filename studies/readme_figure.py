"""Draw the spacecraft guide's figure from a run, as transfer.png in the present folder."""

from matplotlib.figure import Figure

import govern

if __name__ == "__main__":
    design = govern.load_study("barrier-transfer").design
    assert design.figures
    panels = {panel.name: panel for panel in design.figures(govern.simulate(design))}
    figure = Figure(figsize=(11, 3.9), dpi=110, layout="constrained")
    for name, axes in zip(("a-e", "periapsis"), figure.subplots(1, 2), strict=True):
        panels[name].draw(axes)
        axes.set_title(panels[name].title)
    figure.savefig("transfer.png")
