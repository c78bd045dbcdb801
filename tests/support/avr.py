"""Build C for an ATmega2560, whose int has 16 bits and double 32, and run it in simavr."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from .exported import call

COMPILE = ["avr-gcc", "-mmcu=atmega2560", "-std=c99", "-Os", "-ffp-contract=off"]
COMPILE += ["-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]
# A program defines `run`, and gives its results to `say`. Each goes out as the bits of a float.
_BOARD = r"""
#include <avr/interrupt.h>
#include <avr/sleep.h>
#include <math.h>
#include <string.h>
static void put(char c) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = (uint8_t)c; }
static void say(double value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    put('#');
    for (int k = 28; k >= 0; k -= 4) put("0123456789abcdef"[bits >> k & 15]);
    put('\n');
}
static void run(void);
int main(void)
{
    UCSR0B = 1 << TXEN0;
    run();
    put('!'); put('\n');
    cli(); sleep_enable(); sleep_cpu();
}
"""
_HOST = r"""
#include <math.h>
#include <stdio.h>
#include <string.h>
static void say(double value) { printf("%.17g\n", value); }
static void run(void);
int main(void) { run(); }
"""


def require_tools():
    missing = [tool for tool in ("avr-gcc", "simavr") if not shutil.which(tool)]
    if missing and not os.environ.get("GOVERN_REQUIRE_BOARD"):
        pytest.skip(f"needs {', '.join(missing)}")


def on_board(program, folder, *arguments):
    """What the program says. The arguments are the compiler's."""
    (folder / "board.c").write_text(_BOARD + program)
    call(*COMPILE, "board.c", *arguments, "-lm", "-o", "board.elf", cwd=folder)
    emulator = ["simavr", "-m", "atmega2560", "-f", "16000000", "board.elf"]
    done = subprocess.run(emulator, cwd=folder, capture_output=True, text=True, timeout=120)
    said = done.stdout + done.stderr
    assert "!" in said, said[-500:]
    return np.frombuffer(bytes.fromhex("".join(re.findall(r"#([0-9a-f]{8})", said))), ">f4")


def on_host(program, folder, *arguments):
    (folder / "host.c").write_text(_HOST + program)
    call("gcc", "-ffp-contract=off", "host.c", *arguments, "-lm", "-o", "host", cwd=folder)
    return np.array(call("./host", cwd=folder).split(), dtype=float)
