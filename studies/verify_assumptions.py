"""Check the governor's assumptions for a scenario, and exit with 1 if any fails.

python studies/verify_assumptions.py [SCENARIO [TABLE.KEY=VALUE ...]]
"""

import sys

import govern


def main(scenario: str = "barrier-transfer", *settings: str) -> int:
    try:
        result = govern.verify_design(scenario, settings)  # add out="folder" for the report
    except govern.InputError as error:
        print(error, file=sys.stderr)
        return 2
    for name, claim in result.summary["claims"].items():
        print(f"{name}: {claim['verdict']}")
        for quantity, value in claim["values"].items():
            print(f"  {quantity} = {value}")
        if claim["verdict"] == "refuted":
            print(f"  witness: {claim['witness']}")
        for note in claim["notes"]:
            print(f"  {note}")
        if claim["remedy"]:
            print(f"  remedy: {claim['remedy']['text']}")
    return 0 if result.ok else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
