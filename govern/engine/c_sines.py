"""A sine, a cosine and a tanh that are quicker than libm's, for the stages of an integrator.

A call of libm spills every register, and each stage waits for the last. These may differ from
libm's in the last bits, which is far below a step's tolerance. No law and no export uses them.
"""

import math
import re
from fractions import Fraction

_CALL = re.compile(r"(?m)^( +)(const .* = )(sin|cos)\((v\d+)\);")
_QUARTER_TURN = Fraction("1.57079632679489661923132169163975144209858469968755")
_LARGEST = 1e6  # rad. Up to it, a count of quarter turns times 32 bits is exact


def with_own_sines(function: str) -> str:
    """For tidied C. The sine and the cosine of one angle are worked out together."""
    angles = set[str]()

    def own(call: re.Match[str]) -> str:
        indent, head, which, angle = call.groups()
        both = f"{indent}const Sines of_{angle} = own_sines({angle});\n" * (angle not in angles)
        angles.add(angle)
        return f"{both}{indent}{head}of_{angle}.{which}_x;"

    return _CALL.sub(own, function).replace(" = tanh(", " = own_tanh(")


def _quarter_turn() -> list[float]:
    """As a sum of three doubles, of which the first two have 32 bits."""
    parts: list[Fraction] = []
    for bits in (31, 63):
        parts.append(Fraction(round((_QUARTER_TURN - sum(parts)) * 2**bits), 2**bits))
    return [*map(float, parts), float(_QUARTER_TURN - sum(parts))]


def _series(first: int) -> str:
    """Taylor's, from the power `first` on, over that power. Estrin's scheme is quick."""
    c = [f"{(-1) ** (first // 2 + k) / math.factorial(first + 2 * k)!r}" for k in range(7)]
    pairs = [f"({c[k]} + {c[k + 1]} * r2)" for k in (0, 2, 4)]
    return f"({pairs[0]} + {pairs[1]} * r4) + ({pairs[2]} + {c[6]} * r4) * (r4 * r4)"


SINES = """\
#include <float.h>
typedef struct {{ double sin_x, cos_x; }} Sines;
static inline __attribute__((always_inline)) Sines own_sines(double x) {{
  static const double of_quarters[5] = {{0, 1, 0, -1, 0}};
  Sines found;
  if (FLT_EVAL_METHOD == 0 && __builtin_expect(fabs(x) < {largest}, 1)) {{
    const double whole = 6755399441055744.0; /* adding it rounds to a whole number */
    const double k = (x * {per_radian!r} + whole) - whole;
    const double r = ((x - k * {0!r}) - k * {1!r}) - k * {2!r}, r2 = r * r, r4 = r2 * r2;
    const double sine = r + r * r2 * ({sine});
    const double cosine = 1 - (r2 / 2 - r4 * ({cosine}));
    const double* turn = of_quarters + ((int)k & 3); /* its sine, and then its cosine */
    found.sin_x = sine * turn[1] + cosine * turn[0];
    found.cos_x = cosine * turn[1] - sine * turn[0];
  }} else {{
    found.sin_x = sin(x);
    found.cos_x = cos(x);
  }}
  return found;
}}
static inline double own_tanh(double x) {{ /* near 0 the difference would lose digits */
  if (!(fabs(x) > 0.25)) return tanh(x);
  return copysign(fabs(x) > 20 ? 1 : 1 - 2 / (exp(2 * fabs(x)) + 1), x);
}}
""".format(
    *_quarter_turn(), per_radian=2 / math.pi, sine=_series(3), cosine=_series(4), largest=_LARGEST
)
