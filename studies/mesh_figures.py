"""Figures 2, 3 and 4 of the barrier paper: a mesh of starts, three of its paths, and c0."""

import numpy as np
from matplotlib.figure import Figure

import govern

if __name__ == "__main__":
    mesh = govern.sweep("barrier-transfer-mesh", out="results/mesh")
    arrived = [row for row in mesh.rows if row["status"] == "arrived"]
    figure = Figure(figsize=(11, 4), dpi=130, layout="constrained")
    paths, levels = figure.subplots(1, 2)

    for label, row in {
        "slowest": max(arrived, key=lambda row: row["arrival_time_s"]),
        "fastest": min(arrived, key=lambda row: row["arrival_time_s"]),
        "most delta-v": max(arrived, key=lambda row: row["delta_v_m_s"]),
    }.items():
        start = {key: row[key] for key in ("start.a_km", "start.e")}
        run = govern.simulate(govern.load_study("barrier-transfer-mesh", start).design)
        paths.plot(run["a"], run["e"], marker="+", markevery=[0], markersize=10, label=label)
    paths.set(title="Figure 3: three paths", xlabel="a (km)", ylabel="e")
    paths.legend()

    design = govern.load_study("barrier-transfer").design
    assert isinstance(design.governor, govern.ConvergenceGovernor)
    way = np.linspace(design.x0[:5], design.targets[0][1], 200)
    levels.semilogy(way[:, 0], [design.governor.terminal.level_at(design.loop, r) for r in way])
    levels.set(title="Figure 4: c0 from the start to the target", xlabel="a (km)", ylabel="c0")

    figure.savefig("results/mesh/figures-3-and-4.png")
    print(f"{mesh.summary['message']}. The figures are in results/mesh.")
