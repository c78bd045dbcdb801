"""What the C needs where `int` has 16 bits, `double` has 32, or libm lacks part of C99."""

import re

CLOCK_HOLDS = 2**20  # up to which a time of 32 bits is exact to an eighth of a hold
_LEAST_INT_MAX = 32_767  # that C allows
_MATH = "#include <math.h>\n"
_WIDE_DOUBLE = """\
#include <float.h>
#if DBL_MANT_DIG < 53
#error "This compiler's double has under 64 bits. {}"
#endif
"""
_WIDE_INT = """\
#include <limits.h>
#if INT_MAX < {0}
#error "This design counts up to {0}, which this compiler's int cannot hold."
#endif
"""
# avr-libc has none of these. Each comes after those that it calls. The first two divide out the
# rounding of 1 + x, which would otherwise be all of the result for a small x.
_NOT_IN_AVR_LIBC = {
    "log1pf": """(float x) {
  const float sum = 1 + x;
  return sum == 1 || sum == INFINITY ? x : logf(sum) * (x / (sum - 1));
}""",
    "expm1f": """(float x) {
  /* Whole powers of 2 come out first, in two parts, since expf loses digits for a large x. */
  const float twos = x > 1 && x < 89 ? floorf(x * 1.442695f) : 0;
  const float power = ldexpf(expf(x - twos * 0.693359375f + twos * 2.1219444e-4f), (int)twos);
  return power == 1 ? x : fabsf(x) > 1 ? power - 1 : (power - 1) * (x / logf(power));
}""",
    "asinhf": """(float x) {
  const float size = fabsf(x);
  if (size > 1e4f) return copysignf(logf(size) + logf(2), x);
  return copysignf(log1pf(size + x * x / (1 + sqrtf(1 + x * x))), x);
}""",
    "acoshf": """(float x) {
  if (x > 1e4f) return logf(x) + logf(2);
  return x < 1 ? NAN : log1pf(x - 1 + sqrtf((x - 1) * (x + 1)));
}""",
    "atanhf": """(float x) {
  const float size = fabsf(x);
  return copysignf(log1pf(2 * size / (1 - size)) / 2, x);
}""",
    "erff": """(float x) {
  float sum = 1, odd; /* of a series whose terms are all positive, so that nothing cancels */
  if (fabsf(x) > 4) return copysignf(1, x);
  for (odd = 101; odd > 1; odd -= 2) sum = 1 + sum * 2 * (x * x) / odd;
  sum *= 1.12837917f * x * expf(-x * x); /* 2 over the root of pi */
  return fabsf(sum) > 1 ? copysignf(1, x) : sum;
}""",
    "remainderf": """(float x, float y) {
  const float size = fabsf(y), rest = fmodf(fabsf(x), size);
  const int odd = fmodf(fabsf(x), 2 * size) >= size; /* a tie goes to the even multiple */
  const float nearest = 2 * rest > size || (2 * rest == size && odd) ? rest - size : rest;
  return copysignf(1, x) * nearest;
}""",
}


def double_guard(remedy: str) -> str:
    """Lines that stop a compiler whose `double` is only a float."""
    return _WIDE_DOUBLE.format(remedy)


def int_guard(largest: int) -> str:
    """Lines that stop a compiler whose `int` cannot hold this number; or none, if any can."""
    return _WIDE_INT.format(largest) if largest > _LEAST_INT_MAX else ""


def avr_functions(source: str) -> str:
    """The functions that this source calls and avr-libc lacks, for that target alone."""
    definitions = list[str]()
    for name, rest in reversed(_NOT_IN_AVR_LIBC.items()):
        if re.search(rf"\b{name}\(", source):
            source += rest
            definitions.append(f"#undef {name}\n#define {name} own_{name}\n")
            definitions[-1] += f"static float {name}{rest}\n"
    if not definitions:
        return ""
    return f"#if defined(__AVR__) /* avr-libc lacks these */\n{''.join(definitions[::-1])}#endif\n"


def portable(source: str, guard: str) -> str:
    """A generated source that a small processor either runs rightly, or refuses to compile."""
    longest_array = max(map(int, re.findall(r"\[(\d+)\]", source)))
    return source.replace(
        _MATH, _MATH + guard + int_guard(longest_array) + avr_functions(source), 1
    )
