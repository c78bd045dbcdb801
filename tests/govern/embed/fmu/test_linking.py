"""Two units, from their sources, in one program."""

import re
import shutil
from pathlib import Path

import fmpy
import lief
import numpy as np
import pytest
from support.exported import STRICT, call
from support.fmu import Fmu

import govern
from govern import Signals

pytestmark = pytest.mark.xdist_group("fmu-linking")
HOLD, STEPS, GAINS = 0.1, 20, {"arm": 1.0, "leg": 3.0}
UNPREFIXED = Path(fmpy.__file__).parent / "c-code"  # FMPy's headers ignore the prefix
FLIGHT = """
fmi2InstantiateTYPE {p}_fmi2Instantiate;
fmi2EnterInitializationModeTYPE {p}_fmi2EnterInitializationMode;
fmi2ExitInitializationModeTYPE {p}_fmi2ExitInitializationMode;
fmi2SetRealTYPE {p}_fmi2SetReal;
fmi2GetRealTYPE {p}_fmi2GetReal;
fmi2DoStepTYPE {p}_fmi2DoStep;
static double step_{p}(int k)
{{
    static fmi2Component unit;
    static double x;
    const fmi2ValueReference state = {state}, command = {command};
    double speed;
    if (!unit) {{
        unit = {p}_fmi2Instantiate("{p}", fmi2CoSimulation, "{guid}", "", NULL, 0, 0);
        {p}_fmi2EnterInitializationMode(unit);
        {p}_fmi2ExitInitializationMode(unit);
    }}
    {p}_fmi2SetReal(unit, &state, 1, &x);
    {p}_fmi2GetReal(unit, &command, 1, &speed);
    {p}_fmi2DoStep(unit, k * {hold}, {hold}, 1);
    return x += {hold} * speed;
}}
"""
MAIN = f"""
int main(void)
{{
    for (int k = 0; k < {STEPS}; ++k) printf("%.17g %.17g\\n", step_arm(k), step_leg(k));
}}
"""


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    def unit(prefix):
        plant = govern.Plant(Signals(p="m"), Signals(v="m/s"), rate=lambda s: s.v)
        law = govern.Law(Signals(goal="m"), lambda s: GAINS[prefix] * (s.goal - s.p), hold=HOLD)
        design = govern.Design(govern.ClosedLoop(plant, law), start=[0], target=[1], duration=9)
        return Fmu(design, (), tmp_path_factory.mktemp(prefix), prefix=prefix)

    return {prefix: unit(prefix) for prefix in GAINS}


@pytest.fixture(scope="module")
def prefixing(tmp_path_factory):
    """FMPy's headers, made to apply the prefix again, as the standard says."""
    folder = tmp_path_factory.mktemp("headers")
    for header in UNPREFIXED.glob("fmi2*.h"):
        shutil.copy(header, folder)
    text, count = re.subn(
        r"#define fmi2FullName\(name\) name",
        "#ifdef FMI2_FUNCTION_PREFIX\n#define GLUE(a, b) a##b\n#define EXPANDED(a, b) GLUE(a, b)\n"
        "#define fmi2FullName(name) EXPANDED(FMI2_FUNCTION_PREFIX, name)\n#else\n\\g<0>\n#endif",
        (folder / "fmi2Functions.h").read_text(),
    )
    assert count == 1
    (folder / "fmi2Functions.h").write_text(text)
    return folder


@pytest.mark.parametrize("header_prefixes", [True, False])
def test_two_units_link_from_one_folder_and_both_step(units, prefixing, header_prefixes, tmp_path):
    flags = [*STRICT, f"-I{prefixing if header_prefixes else UNPREFIXED}"]
    program = '#include <stdio.h>\n#include "fmi2FunctionTypes.h"\n'
    for p, unit in units.items():
        sources = list(Path(unit.unpacked).glob("sources/*"))
        for source in sources:
            assert not (tmp_path / source.name).exists()
            shutil.copy(source, tmp_path)
        asked = [] if header_prefixes else [f"-DFMI2_FUNCTION_PREFIX={p}_"]
        call("gcc", *flags, *asked, "-c", *tmp_path.glob(f"{p}_*.c"), cwd=tmp_path)
        names = call("nm", "-gj", "--defined-only", *tmp_path.glob(f"{p}_*.o"), cwd=tmp_path)
        assert all(name.startswith(f"{p}_") for name in names.split() if not name.endswith(":"))
        state, command = (unit.variables[name].valueReference for name in ("state.p", "command.v"))
        guid = unit.description.guid
        program += FLIGHT.format(p=p, state=state, command=command, guid=guid, hold=HOLD)
    (tmp_path / "main.c").write_text('#include "fmi2TypesPlatform.h"\n' + program + MAIN)
    call("gcc", *flags, "main.c", *tmp_path.glob("*.o"), "-lm", "-o", "both", cwd=tmp_path)
    flown = np.loadtxt(call("./both", cwd=tmp_path).splitlines())
    left = (1 - HOLD * np.array([*GAINS.values()])) ** np.arange(1, STEPS + 1)[:, None]
    np.testing.assert_allclose(flown, 1 - left, rtol=1e-13)


def test_a_shared_library_from_the_sources_can_have_the_plain_names(units, prefixing, tmp_path):
    unpacked = Path(units["arm"].unpacked)
    flags = [f"-I{prefixing}", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-fvisibility=hidden", "-fPIC"]
    call("gcc", *flags, "-shared", *unpacked.glob("sources/*.c"), "-o", "arm.so", cwd=tmp_path)
    rebuilt, packed = (
        {function.name for function in lief.parse(path).exported_functions}
        for path in (tmp_path / "arm.so", *unpacked.glob("binaries/*/arm.so"))
    )
    assert "fmi2DoStep" in rebuilt and rebuilt == packed
