"""Write docs/keys.md from the schemas: `make docs`."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

import govern
from govern.scenario.catalogue import Model, bundled_models
from govern.scenario.keys import inner_table, leaves

INTRODUCTION = """# Key reference

Generated from the schemas by `make docs`. [Studies and files](studies.md#scenario-files) has the
rules. A key with no default is required; "-" means that it may be left out.

These units stand for one another: `km`, `m`; `s`, `min`, `h`, `d`; `deg`, `rad`; `km_s`, `m_s`;
`km_s2`, `m_s2`, `mm_s2`; `deg_s`, `rad_s`; `km3_s2`, `m3_s2`; `m2`, `km2`; `kg`, `t`; `n`, `kn`.
A file has at most 1 MB and 8 levels, and a number's size is 0, or from 1e-30 to 1e30.
"""


def rows(table, skipped=(), path=""):
    for name, field in table.model_fields.items():
        if name in skipped:
            continue
        text = " ".join((field.description or "").split()).replace("|", "\\|")
        if inner := inner_table(table, name):
            shared = next((base for base in inner.__mro__ if base in SHARED), None)
            if shared:
                title = SHARED[shared].lower()
                text += f" The keys of [{title}](#{title.replace(' ', '-')})."
            if text:
                default = "" if field.is_required() else "-"
                yield f"| `[{path}{name}]` | {default} | {text.strip()} |"
            own = inner.model_fields if shared is None else shared.model_fields
            same = [n for n, f in own.items() if shared and repr(inner.model_fields[n]) == repr(f)]
            yield from rows(inner, same, f"{path}{name}.")
            continue
        assert text, f"{table.__name__}.{name} has no docstring"
        kinds = list(leaves(field.annotation))
        if choices := [c for k in kinds if get_origin(k) is Literal for c in get_args(k)]:
            lead = "A number, or" if float in kinds else "One of"
            text += f" {lead} {', '.join(f'`{choice}`' for choice in choices)}."
        default = ""
        if not field.is_required():
            value = field.get_default(call_default_factory=True)
            default = "-" if value in (None, []) else f"`{json.dumps(value)}`"
        yield f"| `{path}{name}` | {default} | {text} |"


def section(title, table, skipped=()):
    return (
        "\n".join(
            [f"## {title}\n\n| Key | Default | Meaning |\n|---|---|---|", *rows(table, skipped)]
        )
        + "\n"
    )


def reference():
    from govern.models.orbits.tables import Orbit, OrbitScenario
    from govern.models.orbits.truth import TruthTable

    SHARED.update({Orbit: "An orbit", TruthTable: "A true plant"})
    parts = [INTRODUCTION, section("Every model", govern.Scenario)]
    parts.append(section("Every orbit model", OrbitScenario, govern.Scenario.model_fields))
    parts += [section(title, table) for table, title in SHARED.items()]
    for name in bundled_models():
        schema = Model(name).schema
        base = OrbitScenario if issubclass(schema, OrbitScenario) else govern.Scenario
        parts.append(section(name, schema, base.model_fields))
    return "\n".join(parts)


SHARED = {}
PAGE = Path(__file__).parents[2] / "docs" / "keys.md"

if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
