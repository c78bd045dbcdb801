"""Drive exported C from Python, and the checks that every export must pass."""

import ctypes
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

import govern
from govern.embed.single_precision import in_single_precision
from govern.embed.vectors import record
from govern.runtime.programs import Programs
from govern.studies.benchmarks import cortex_m7

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-ffp-contract=off"]
STRICT += ["-Wconversion", "-Wdouble-promotion", "-Wshadow"]
OK, BUSY, BAD_INPUT, OUTSIDE_DOMAIN, NOT_READY, INFEASIBLE, DISCARDED, NUMERIC_FAULT = range(8)
BLOCKED, BRIDGED = 8, 9


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def programs_of(design, precision="double"):
    """The Programs that an export writes, for the Python shell to run."""
    programs = Programs.exported(design.specification, design.governor)
    if precision == "double":
        return programs
    return in_single_precision(design, programs, record(design, programs, None).run)


class Export:
    """An export folder, built strictly into objects and a shared library."""

    def __init__(self, source, settings, folder, prefix=None, optimise="-O1", **options):
        self.design = source
        if not isinstance(source, govern.Design):
            self.design = govern.load_study(source, settings).design
        self.folder, self.scratch = folder / "export", folder / "scratch"
        self.scratch.mkdir(parents=True)
        govern.export_c(source, settings, out=self.folder, prefix=prefix, **options)
        self.manifest = json.loads((self.folder / "manifest.json").read_text())
        self.prefix = self.manifest["prefix"]
        self.sources = sorted((self.folder / "src").glob("*.c"))
        self.include = f"-I{self.folder / 'include'}"
        self.cc(optimise, "-fPIC", "-c", *self.sources)
        self.objects = [f"{source.stem}.o" for source in self.sources]
        self.cc("-shared", *self.objects, "-lm", "-o", "library.so")
        self.library = ctypes.CDLL(str(self.scratch / "library.so"))

    def cc(self, *arguments):
        return call("gcc", *STRICT, self.include, *arguments, cwd=self.scratch)

    def define(self, name):
        """The value of one of the header's numbers."""
        header = (self.folder / "include" / f"{self.prefix}_controller.h").read_text()
        return int(re.search(rf"#define {self.prefix.upper()}_{name} (\d+)", header)[1])

    def check_programs(self):
        for program in ("self_test", "example"):
            self.cc(self.folder / f"{program}.c", *self.objects, "-lm", "-o", program)
            call(f"./{program}", cwd=self.scratch)

    def check_symbols(self):
        """Prefixed names, no mutable data, and nothing from the C library but its mathematics."""
        from_libm = ctypes.CDLL("libm.so.6")
        from_libc = ctypes.CDLL("libc.so.6")
        for kind, name in re.findall(r" (\w) (\S+)\n", call("nm", *self.objects, cwd=self.scratch)):
            assert kind in "TtRrU", f"{name} is mutable data"
            own = name.startswith(f"{self.prefix}_")
            assert own or kind in "trU", f"{name} has no prefix"
            if (
                kind == "U"
                and not own
                and not re.match("mem(cpy|set|move)|__stack_chk|_GLOBAL", name)
            ):
                assert hasattr(from_libm, name), name
                assert name == "copysign" or not hasattr(from_libc, name), name

    def check_from_cpp(self):
        p, manifest = self.prefix, self.manifest
        (self.scratch / "user.cpp").write_text(
            f'#include "{p}_controller.h"\n'
            f'static_assert(sizeof({p}_controller) == {manifest["controller_bytes"]}, "");\n'
            f'static_assert(sizeof({p}_workspace) == {manifest["workspace_bytes"]}, "");\n'
            f"int main() {{ return {p}_step(0, 0, 0, 0, 0) != {p.upper()}_BAD_INPUT; }}\n"
        )
        flags = ["-Wall", "-Wextra", "-Werror", "-pedantic", self.include]
        call("g++", *flags, "user.cpp", *self.objects, "-o", "user", cwd=self.scratch)
        call("./user", cwd=self.scratch)

    def check_sanitized(self):
        flags = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
        self.cc(*flags, self.folder / "self_test.c", *self.sources, "-lm", "-o", "sanitized")
        self.run_sanitized("./sanitized")

    def run_sanitized(self, *command):
        # Some kernels randomise more of the address space than older sanitizers allow for.
        plain = ["setarch", "-R"] if shutil.which("setarch") else []
        if plain and subprocess.run([*plain, "true"], capture_output=True).returncode:
            plain = []
        return call(*plain, *command, cwd=self.scratch)

    def run_on_board(self):
        scratch = self.scratch / "board"
        scratch.mkdir(exist_ok=True)
        return cortex_m7.run_on_board(self.folder, self.prefix, scratch)

    def check_replay(self):
        """The C, given only the study's states, keeps step with its commands and references."""
        design = replace(self.design, truth=None, metrics=None)
        hold = design.loop.sample_period
        if design.moving:  # the caller must then give the target and what is measured
            return
        if hold is None:
            return self._check_varying_hold(design)
        design = replace(design, output_step=hold, duration=min(design.duration, 5000 * hold))
        study = govern.simulate(replace(design, target_changes=()))
        flight = Controller(self)
        assert flight.init(0.0, study.x[0]) == OK
        limit = np.abs(study.u).max()
        for t, x, r, u in zip(study.t[:-1], study.x, study.r, study.u, strict=False):
            command = flight.fly(t, x)
            np.testing.assert_allclose(flight.reference, r, rtol=1e-12, atol=0)
            np.testing.assert_allclose(command, u, rtol=0, atol=1e-9 * limit)

    def check_python_controller(self):
        """govern.Controller, given the study's states, gives the commands of the C."""
        design = replace(self.design, truth=None, metrics=None, target_changes=())
        if design.moving or not (hold := design.loop.sample_period):
            return
        study = govern.simulate(
            replace(design, output_step=hold, duration=min(design.duration, 150 * hold))
        )
        flight, python = Controller(self), govern.Controller(design)
        assert flight.init(0.0, study.x[0]) == OK
        for t, x in zip(study.t[:-1], study.x, strict=False):
            np.testing.assert_allclose(
                python.step(t, x), flight.fly(t, x), rtol=0, atol=1e-9 * np.abs(study.u).max()
            )

    def _check_varying_hold(self, design):
        """SciPy flies the plant for as long as the C says, and must stay on the study's path."""
        loop, flight, t, x = design.loop, Controller(self), 0.0, design.x0
        rate = loop.trace(loop.plant.rate, "The rate")
        at, size = loop.point(), loop.scale()[: x.size]
        assert flight.init(t, x) == OK
        for _ in range(40):
            assert flight.step(t, x) == OK
            path = solve_ivp(
                lambda t, x: rate(*at._replace(t=t, x=x, u=flight.command)).full().ravel(),
                (t, t + flight.hold),
                x,
                "DOP853",
                rtol=1e-11,
                atol=1e-12 * size,
            )
            t, x = path.t[-1], path.y[:, -1]
        study = govern.simulate(replace(design, duration=t, output_step=t))
        np.testing.assert_allclose(study.x[-1] / size, x / size, rtol=0, atol=1e-7)

    def check_bad_input(self):
        flight, x = Controller(self), self.design.x0
        assert (flight.step(0, x), flight.init(0, x)) == (NOT_READY, OK)
        before, safe = flight.memory.tobytes(), self.design.loop.law.safe_command
        for index in range(x.size):
            bad, flight.command[:] = np.where(np.arange(x.size) == index, np.nan, x), 7
            assert (flight.step(0, bad), flight.init(0, bad)) == (BAD_INPUT, BAD_INPUT)
            np.testing.assert_array_equal(flight.command, 0 if safe is None else safe)
        assert flight.on("set_target", flight.target + np.inf) == BAD_INPUT
        assert flight.memory.tobytes() == before
        assert flight.on("set_target", flight.target) == OK

    def self_test_fails_with(self, file, old, new):
        name = f"{self.prefix}_{file}"
        source = (self.folder / "src" / f"{name}.c").read_text()
        altered = re.sub(old, new, source)
        assert altered != source
        (self.scratch / "altered.c").write_text(altered)
        others = [obj for obj in self.objects if obj != f"{name}.o"]
        self.cc(self.folder / "self_test.c", "altered.c", *others, "-lm", "-o", "altered")
        done = subprocess.run([self.scratch / "altered"], capture_output=True, text=True)
        return done.returncode == 1 and "FAILED" in done.stdout

    def check_in_the_loop(self):
        """The C flies the plant, and takes the study's references and commands."""
        design = replace(self.design, truth=None, metrics=None, target_changes=())
        study = govern.simulate(replace(design, output_step=design.loop.sample_period))
        flight, references = Controller(self), []
        assert flight.init(0.0, design.x0) == OK

        def pilot(t, x):
            command = flight.fly(t, x)
            if flight.update_due(t):
                references.append(flight.reference)
            return command

        if design.loop.discrete:
            x, commands = design.x0, []
            for t in study.t[:-1]:
                commands.append(pilot(t, x))
                x = design.loop.evaluate(design.loop.plant.step, t=t, x=x, u=commands[-1])
        else:
            flown = self.fly_in_the_loop(pilot)(study.t[-1])
            commands = flown.u[:-1]
            assert not flown.violations
        assert study.ok
        np.testing.assert_array_equal(references, study.decisions["reference"])
        limit = np.abs(study.u).max()
        np.testing.assert_allclose(commands, study.u[:-1], rtol=0, atol=1e-9 * limit)

    def fly_in_the_loop(self, pilot):
        """Fly the design's plant under `pilot(t, x)`, which gives each command."""
        design, loop = self.design, self.design.loop

        class Commands(govern.Governor, govern.Pilot):
            period = loop.sample_period

            def pilot(self, loop, solver):
                return self

            def init(self, now):
                return self.step(now, None)

            def step(self, now, memory):
                return govern.Decision(pilot(now.t, now.x), govern.Outcome.MOVED)

        held = govern.Signals(held=("", loop.plant.input.size))
        open_loop = govern.ClosedLoop(
            loop.plant,
            govern.Law(held, lambda s: s.r, hold=loop.law.hold),
            loop.constraints,
            parameters=loop.all_parameters,
            outputs=[output for output in loop.outputs if output.accumulated],
        )
        return lambda duration: govern.simulate(
            govern.Design(
                open_loop,
                start=design.x0,
                target=np.zeros(held.size),
                duration=duration,
                arrival=lambda s: -1,
                governor=Commands(),
                solver=design.solver,
                output_step=loop.sample_period,
            )
        )


class Controller:
    """One instance. Every struct but the last two holds only doubles, so arrays stand for them."""

    def __init__(self, export):
        self.export, manifest, loop = export, export.manifest, export.design.loop
        self.memory = np.zeros(manifest["controller_bytes"] // 8)
        self.workspace = np.zeros(manifest["workspace_bytes"] // 8)
        self.parameters = np.zeros(max(1, loop.p.size))
        self.target = np.zeros(loop.law.reference.size)
        self.command = np.zeros(loop.plant.input.size)
        self.call("default_parameters", self.parameters)
        self.call("default_target", self.target)

    @property
    def reference(self):
        return self.memory[: self.target.size].copy()

    @property
    def hold(self):
        return self._from_hold()[0]

    @property
    def margins(self):
        return self._from_hold()[1 : 1 + len(self.export.design.loop.constraints)].copy()

    @property
    def arrived(self):
        return bool(self._from_hold()[1 + max(1, len(self.margins)) :].view(np.uint32)[0])

    @property
    def held(self):
        """`held_by` and `held_ahead`."""
        after = self._from_hold()[1 + max(1, len(self.margins)) :]
        return int(after.view(np.int32)[1]), float(after[1])

    def saved(self):
        data = np.zeros(self.export.manifest["saved_bytes"], np.uint8)
        assert self.call("save", self.memory, data, ctypes.c_size_t(data.size)) == OK
        return data

    def restore(self, data):
        return self.on("restore", data, ctypes.c_size_t(data.size))

    def _from_hold(self):
        loop, names = self.export.design.loop, self.export.manifest["parameters"]
        parameters = sum(np.size(loop.all_parameters[name].value) for name in names)
        return self.memory[2 * self.target.size + loop._memory.size + max(1, parameters) :]

    def parameter(self, name):
        """A view of one member of `parameters`."""
        given, names = self.export.design.loop.all_parameters, self.export.manifest["parameters"]
        offset = sum(np.size(given[other].value) for other in names[: names.index(name)])
        return self.parameters[offset : offset + np.size(given[name].value)]

    def call(self, name, *arguments):
        def converted(value):
            if isinstance(value, np.ndarray):
                return ctypes.c_void_p(value.ctypes.data)
            return ctypes.c_double(value) if isinstance(value, float) else value

        function = getattr(self.export.library, f"{self.export.prefix}_{name}")
        return function(*map(converted, arguments))

    def on(self, name, *arguments):
        return self.call(name, self.memory, self.workspace, *arguments)

    def init(self, t, x):
        return self.on("init", self.parameters, self.target, float(t), np.array(x, dtype=float))

    def step(self, t, x):
        return self.on("step", float(t), np.array(x, dtype=float), self.command)

    def update(self, t, x):
        return self.on("update", float(t), np.array(x, dtype=float))

    def update_due(self, t):
        period = self.export.manifest["update_period_s"]
        return period is not None and abs(t / period - round(t / period)) < 1e-9

    def fly(self, t, x):
        """The update if it is due, then the step."""
        if self.update_due(t):
            assert self.update(t, x) in (OK, INFEASIBLE, BLOCKED)
        assert self.step(t, x) == OK
        return self.command.copy()
