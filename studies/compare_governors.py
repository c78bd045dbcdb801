"""Compare every governor on the double integrator, in one table and one figure."""

import govern

if __name__ == "__main__":
    result = govern.compare(
        "double-integrator",
        {
            "none": None,
            "reference": govern.ReferenceGovernor(horizon=8.0, steady_margin=1e-3),
            "linear": govern.LinearGovernor(steady_margin=1e-3),
            "command": govern.CommandGovernor(steady_margin=1e-3),
            "explicit": govern.ExplicitGovernor(steady_margin=1e-3),
        },
        out="results/governors",
    )
    print(result.summary["table"], f"Report: {result.folder}/report.html", sep="\n\n")
