"""Build an export for a Cortex-M7, run its self-test under QEMU, and measure its size."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_FLAGS = [
    *("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-Os"),
    *("-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-ffp-contract=off"),
    *("-fno-math-errno", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"),
]
_BOARD = """
#include <stdio.h>
int SELF_TEST(void);
void _start(void);
enum { PAINTED_WORDS = 65536, GAP_WORDS = 16 };

static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\\n isb");
    _start();
}
__attribute__((section(".vectors"), used)) const struct {
    unsigned stack;
    void (*reset)(void);
} vectors = {0x20400000, reset};

int main(void) {
    volatile unsigned *top;
    int i, failed;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (i = GAP_WORDS; i < PAINTED_WORDS; ++i) top[-i] = 0xA5A5A5A5u;
    failed = SELF_TEST();
    for (i = PAINTED_WORDS - 1; i > GAP_WORDS && top[-i] == 0xA5A5A5A5u; --i) {}
    printf("%d %d\\n", failed, 4 * i);
    return 0;
}
"""


@dataclass(frozen=True)
class BoardRun:
    failed_checks: int
    code_bytes: int  # the library and all that it needs of libm, with constants
    static_bytes: int  # data and bss of the library's own objects
    stack_bytes: int  # the deepest that the self-test went, its own frame included


def missing_tools() -> list[str]:
    return [tool for tool in TOOLS if not shutil.which(tool)]


def run_on_board(export: Path, prefix: str, scratch: Path) -> BoardRun:
    def call(*command: str | Path) -> str:
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, timeout=600)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout or done.stderr

    compiler = ("arm-none-eabi-gcc", *_FLAGS, f"-I{export / 'include'}")
    sources = sorted((export / "src").glob("*.c"))
    call(*compiler, "-c", *sources)
    objects = [f"{source.stem}.o" for source in sources]
    (scratch / "board.c").write_text(_BOARD.replace("SELF_TEST", f"{prefix}_self_test"))
    call(
        *compiler,
        *("--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--undefined=vectors"),
        *(f"-D{prefix.upper()}_NO_MAIN", "board.c", str(export / "self_test.c"), *objects),
        *("-lm", "-o", "test.elf"),
    )
    failed, stack = call(
        *("qemu-system-arm", "-machine", "mps2-an500", "-display", "none", "-monitor", "none"),
        *("-serial", "none", "-nic", "none", "-semihosting", "-kernel", "test.elf"),
    ).split()[:2]

    calls = ("step", "set_target", "set_parameters", "default_parameters", "default_target")
    kept = [f"-Wl,--undefined={prefix}_{name}" for name in (*calls, "update")]
    call(
        *compiler, "-nostartfiles", f"-Wl,-e,{prefix}_init", *kept, *objects, "-lm", "-o", "all.elf"
    )
    code = int(call("arm-none-eabi-size", "all.elf").splitlines()[1].split()[0])
    own = [line.split() for line in call("arm-none-eabi-size", *objects).splitlines()[1:]]
    return BoardRun(int(failed), code, sum(int(row[1]) + int(row[2]) for row in own), int(stack))
