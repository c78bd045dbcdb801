"""Build an export for a Cortex-M7 or M4F, run it under QEMU, and measure its size and its work."""

import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
BOARDS = {  # the compiler's flags, and QEMU's machine
    "M7": (("-mcpu=cortex-m7", "-mfpu=fpv5-d16"), "mps2-an500"),
    "M4F": (("-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16"), "mps2-an386"),
}
_FLAGS = [
    *("-mthumb", "-mfloat-abi=hard", "-Os"),
    *("-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-ffp-contract=off"),
    *("-fno-math-errno", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"),
]
_RESET = """
#include <stdio.h>
void _start(void);

static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\\n isb");
    _start();
}
__attribute__((section(".vectors"), used)) const struct {
    unsigned stack;
    void (*reset)(void);
} vectors = {0x20400000, reset};
"""
_SELF_TEST = """
int loop_self_test(void);
enum { PAINTED_WORDS = 65536, GAP_WORDS = 16 };

int main(void) {
    volatile unsigned *top;
    int i, failed;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (i = GAP_WORDS; i < PAINTED_WORDS; ++i) top[-i] = 0xA5A5A5A5u;
    failed = loop_self_test();
    for (i = PAINTED_WORDS - 1; i > GAP_WORDS && top[-i] == 0xA5A5A5A5u; --i) {}
    printf("%d %d\\n", failed, 4 * i);
    return 0;
}
"""
# With -icount, QEMU's clock advances by instructions. A loop of known length calibrates the timer.
_HEAD = """
#include <math.h>
#include <string.h>
#include "loop_controller.h"
#define TIMER ((volatile unsigned *)0x40000000)
enum { STATES = sizeof(loop_state) / 8, COMMANDS = sizeof(loop_command) / 8 };
"""
# Each of these two defines `start`, and `move_on`, which leaves the next state and target.
_REPLAYED = """
static const double start[] = {ROWS};

static void move_on(int sample, double *x, const double *u, loop_reference *target) {
    const double *row = start + (sample + 1) * (STATES + sizeof *target / 8);
    memcpy(x, row, 8 * STATES);
    memcpy(target, row + STATES, sizeof *target);
    (void)u;
}
"""
_CLOSED = """
static const double start[STATES] = {START};
static void rate(const double *x, const double *u, double *dx) {RATE}

static void move_on(int sample, double *x, const double *u, loop_reference *target) {
    static const double ahead[] = {0.5, 0.5, 1, 0}, weights[] = {1, 2, 2, 1};
    double slope[STATES], y[STATES], sum[STATES] = {0};
    int stage, i;
    memcpy(y, x, sizeof y);
    for (stage = 0; stage < 4; ++stage) {
        rate(y, u, slope);
        for (i = 0; i < STATES; ++i) {
            sum[i] += weights[stage] * slope[i];
            y[i] = x[i] + LOOP_HOLD * ahead[stage] * slope[i];
        }
    }
    for (i = 0; i < STATES; ++i) x[i] += LOOP_HOLD * sum[i] / 6;
    (void)sample;
    (void)target;
}
"""
_FLIGHT = """
int main(void) {
    static loop_controller controller;
    static loop_workspace workspace;
    static loop_parameters parameters;
    loop_reference target;
    loop_state state;
    loop_command command;
    double x[STATES], u[COMMANDS];
    unsigned before, ticks, worst = 0, turns = 1000000;
    int sample, errors = 0, i;
    TIMER[2] = 0xFFFFFFFFu;
    TIMER[1] = 0xFFFFFFFFu;
    TIMER[0] = 1;
    before = TIMER[1];
    __asm__ volatile("1: subs %0, #1\\n bne 1b" : "+r"(turns) : : "cc");
    printf("%u\\n", before - TIMER[1]);
    loop_default_parameters(&parameters);
    loop_default_target(&target);
    memcpy(x, start, sizeof x);
    memcpy(&state, x, sizeof x);
    errors += loop_init(&controller, &workspace, &parameters, &target, 0.0, &state) != 0;
    for (sample = 0; sample < SAMPLES; ++sample) {
        const double time = sample * LOOP_HOLD;
        const int due = sample % LOOP_STEPS_PER_UPDATE == 0;
        memcpy(&state, x, sizeof x);
        before = TIMER[1];
        errors += due && loop_update(&controller, &workspace, time, &state) != 0;
        errors += loop_step(&controller, &workspace, time, &state, &command) != 0;
        ticks = before - TIMER[1];
        worst = ticks > worst ? ticks : worst;
        memcpy(u, &command, sizeof u);
        move_on(sample, x, u, &target);
        errors += loop_set_target(&controller, &workspace, &target) != 0;
        for (i = 0; i < STATES; ++i) printf("%.12g ", x[i]);
    }
    printf("\\n%u %d\\n", worst, errors);
    return 0;
}
"""


@dataclass(frozen=True)
class BoardRun:
    failed_checks: int
    code_bytes: int  # the library and all that it needs of libm, with constants
    static_bytes: int  # data and bss of the library's own objects
    stack_bytes: int  # the deepest that the self-test went, its own frame included


@dataclass(frozen=True)
class BoardFlight:
    instructions: int  # of the worst sample: its update, if one was due, and its step
    errors: int  # calls that were not OK
    states: NDArray[np.float64]  # after each hold


def missing_tools() -> list[str]:
    return [tool for tool in TOOLS if not shutil.which(tool)]


class Board:
    """An export, compiled for one of BOARDS in a scratch folder."""

    def __init__(self, export: Path, prefix: str, scratch: Path, board: str = "M7") -> None:
        self._export, self._prefix, self._scratch = export, prefix, scratch
        flags, self._machine = BOARDS[board]
        self._compiler = ("arm-none-eabi-gcc", *flags, *_FLAGS, f"-I{export / 'include'}")
        sources = sorted((export / "src").glob("*.c"))
        self.call(*self._compiler, "-c", *sources)
        self.objects = [f"{source.stem}.o" for source in sources]

    def call(self, *command: str | Path) -> str:
        done = subprocess.run(
            command, cwd=self._scratch, capture_output=True, text=True, timeout=900
        )
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout or done.stderr

    def _run(self, program: str, *more: str) -> str:
        program = program.replace("loop_", f"{self._prefix}_").replace(
            "LOOP_", f"{self._prefix.upper()}_"
        )
        (self._scratch / "board.c").write_text(_RESET + program)
        link = ("--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--undefined=vectors")
        self.call(*self._compiler, *link, "board.c", *more, *self.objects, "-lm", "-o", "test.elf")
        return self.call(
            *("qemu-system-arm", "-machine", self._machine, "-display", "none", "-monitor", "none"),
            *("-serial", "none", "-nic", "none", "-semihosting", "-icount", "shift=3"),
            *("-kernel", "test.elf"),
        )

    def self_test(self) -> BoardRun:
        prefix = self._prefix
        source = str(self._export / "self_test.c")
        failed, stack = self._run(_SELF_TEST, f"-D{prefix.upper()}_NO_MAIN", source).split()[:2]
        calls = ("step", "set_target", "set_parameters", "default_parameters", "default_target")
        kept = [f"-Wl,--undefined={prefix}_{name}" for name in (*calls, "update")]
        entry = ("-nostartfiles", f"-Wl,-e,{prefix}_init")
        self.call(*self._compiler, *entry, *kept, *self.objects, "-lm", "-o", "all.elf")
        code = int(self.call("arm-none-eabi-size", "all.elf").splitlines()[1].split()[0])
        own = [
            line.split() for line in self.call("arm-none-eabi-size", *self.objects).splitlines()[1:]
        ]
        return BoardRun(
            int(failed), code, sum(int(row[1]) + int(row[2]) for row in own), int(stack)
        )

    def fly(self, rate: str, start: Sequence[float], samples: int) -> BoardFlight:
        """In closed loop, on the board. `rate` is C that sets dx[] from the arrays x and u."""
        plant = _CLOSED.replace("START", ", ".join(map(str, start))).replace("RATE", rate)
        return self._fly(plant, samples)

    def replay(self, rows: NDArray[np.float64]) -> BoardFlight:
        """On the samples of a run. Each row holds what the sensors gave, and then the target."""
        numbers = ", ".join(map(str, rows.ravel().tolist()))
        return self._fly(_REPLAYED.replace("ROWS", numbers), len(rows) - 1)

    def _fly(self, plant: str, samples: int) -> BoardFlight:
        program = _HEAD + plant + _FLIGHT.replace("SAMPLES", str(samples))
        calibration, states, result = self._run(program).splitlines()[:3]
        worst, errors = map(int, result.split())
        path = np.array(states.split(), dtype=float).reshape(samples, -1)
        return BoardFlight(round(worst * 2e6 / int(calibration)), errors, path)


def run_on_board(export: Path, prefix: str, scratch: Path, board: str = "M7") -> BoardRun:
    return Board(export, prefix, scratch, board).self_test()
