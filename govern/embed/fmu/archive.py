"""Put an export's C, its FMI wrapper, their description and its binaries in one archive."""

import hashlib
import io
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from ...engine.toolchain import ADVICE, Compiler
from ...errors import InputError
from ...simulation.design import Design
from .. import c_text
from ..small_processors import double_guard
from .binary import Binary, BuildError, Unit, binary_from, default_binary
from .description import model_description
from .variables import Variable, meanings, variables

# An importer compiles with its own flags, so the sources must ask for this themselves.
_ROUNDING = b"""\
/* No fused multiply-add, so that the unit rounds as the study did. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=off")
#elif defined(_MSC_VER)
#pragma fp_contract(off)
#endif
"""


@dataclass(frozen=True)
class Fmu:
    archive: bytes
    facts: dict[str, Any]  # for the manifest
    warnings: list[str]


def pack_fmu(
    design: Design,
    manifest: Mapping[str, Any],
    exported: Mapping[str, bytes],
    cross: Mapping[str, Sequence[Compiler]],
) -> Fmu:
    """`exported` holds the files of the design's C export by their paths.

    `cross` has the compilers of each platform that was asked for, if any was.
    """
    prefix, scalars = manifest["prefix"], variables(design, manifest)
    sources = {
        PurePosixPath(path).name: content
        for path, content in sorted(exported.items())
        if path.startswith(("include/", "src/"))
    }
    unsigned = repr((sources, _wrapper(design, manifest, scalars, guid=""), scalars)).encode()
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(unsigned).digest()[:16])}}}"
    sources |= _wrapper(design, manifest, scalars, guid)
    compiled = [name for name in sources if name.endswith(".c")]
    sources |= {name: _ROUNDING + sources[name] for name in compiled}

    files = {"modelDescription.xml": model_description(design, prefix, guid, scalars, compiled)}
    files |= {f"sources/{name}": content for name, content in sources.items()}
    unit = Unit(prefix, sources, exported["self_test.c"])
    binaries, warnings = (_asked_for(unit, cross), []) if cross else _by_default(unit)
    files |= {binary.path: binary.content for binary in binaries}
    tested = [binary.path for binary in binaries if binary.tested]
    untested = [binary.path for binary in binaries if not binary.tested]
    facts = {
        "fmu": f"{prefix}.fmu",
        "fmi_version": "2.0",
        "fmu_binary": next(iter(tested + untested), None),
        "fmu_binaries_tested": tested,
        "fmu_binaries_only_built": untested,
    }
    return Fmu(_zipped(files), facts, warnings)


def _asked_for(unit: Unit, cross: Mapping[str, Sequence[Compiler]]) -> list[Binary]:
    binaries = []
    for name, compilers in cross.items():
        try:
            binaries.append(binary_from(compilers, unit))
        except BuildError as error:
            raise InputError(f"The FMU's binary for {name} cannot be made: {error}.") from error
    return binaries


def _by_default(unit: Unit) -> tuple[list[Binary], list[str]]:
    """The binary, if there is one, and the warnings."""
    try:
        binary = default_binary(unit)
    except BuildError as error:
        return [], [
            f"The FMU holds only sources, which its importer must compile: {error}. {ADVICE}"
        ]
    warnings = []
    if not binary.tested:
        warnings.append(
            f"The compiler builds for another machine, so {binary.path} has not run the self-test."
        )
    if not binary.platform.standard:
        warnings.append(
            f"FMI 2.0 has no folder for this processor, so the binary is {binary.path}. "
            "An importer that does not look there must compile the sources."
        )
    return [binary], warnings


def _wrapper(
    design: Design, manifest: Mapping[str, Any], scalars: list[Variable], guid: str
) -> dict[str, bytes]:
    import jinja2

    folder = Path(__file__).parent.parent / "templates" / "fmu"
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder), undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.keep_trailing_newline = True
    environment.filters["array"] = c_text.array
    prefix = manifest["prefix"]
    context = {
        "p": prefix,
        "P": prefix.upper(),
        "guid": guid,
        "double_guard": double_guard("An FMU needs all 64 for its clock. Use the plain C export."),
        "hold": manifest["hold_s"],
        "arrival": manifest["tells_arrival"],
        "governed": manifest["update_period_s"] is not None,
        "measured": [c_text.member(name) for name in design.measured],
        "limits": _limits(design, manifest),
        "meanings": meanings(manifest),
        "plan": manifest.get("plan", {"filters": False, "preview": 0}),
        "reference": [(c_text.member(s.name), s.size) for s in design.loop.law.reference],
        "inputs": [v for v in scalars if v.causality != "output"],
        "real_outputs": [v for v in scalars if v.causality == "output" and v.type == "Real"],
    }
    return {
        f"{prefix}_{path.stem}": environment.get_template(path.name).render(context).encode()
        for path in sorted(folder.glob("*.[ch].jinja"))
    }


def _limits(design: Design, manifest: Mapping[str, Any]) -> list[dict[str, str]]:
    """Those that are enforced, each with the least margin that the C does not count as broken."""
    room = manifest.get("single_precision", {}).get("room", {})
    return [
        {
            "name": limit.name,
            "member": c_text.member(limit.name),
            "floor": c_text.number(
                -limit.tolerance - room.get(limit.name, 0) * bool(limit.tolerance)
            ),
        }
        for limit in design.loop.constraints
        if not limit.advisory
    ]


def _zipped(files: Mapping[str, bytes]) -> bytes:
    """With no dates, so that the same export gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
