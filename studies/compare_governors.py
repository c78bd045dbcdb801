"""Compare every governor on the double integrator, in one table and one figure."""

import govern

if __name__ == "__main__":
    result = govern.compare(
        "double-integrator",
        {
            "none": None,
            "reference": govern.ReferenceGovernor(horizon=8.0),
            "linear": govern.LinearGovernor(),
            "command": govern.CommandGovernor(),
            "explicit": govern.ExplicitGovernor(),
        },
        out="results/governors",
    )
    print(result.summary["table"], f"Report: {result.folder}/report.html", sep="\n\n")
