"""Attack some random loops under a tube that drops its remainders, and print how many break.

Run it as a script, since what it compiles would spoil every later tube of its process.
"""

import sys

from govern.engine.sound_tube.affine import Arithmetic
from govern.studies.benchmarks.guarantee import campaign


def dropped(arithmetic, band):
    middle = (band.lo + band.hi) / 2
    return arithmetic.between(middle, middle)


if __name__ == "__main__":
    Arithmetic._remainder = dropped
    print(sum(result.certified and result.broken for result in campaign(map(int, sys.argv[1:]))))
