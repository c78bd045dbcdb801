"""Shorten the C of a large model, by turning its longest functions into tables.

A formation of 100 has functions of tens of thousands of statements, which take a minute to compile
and are run a few hundred times. But their statements have only a few dozen forms, such as
`a[i] = a[j] * a[k]`. So one table lists their forms, and another their indices. A loop then runs
the very same statements, about as fast as unoptimised code does.
"""

import re

_LONG = 1000  # statements
_WIDE = 500  # results
_FUNCTION = re.compile(r"^(static int casadi_f\d+\(.*\{)\n((?:  .*\n)*?)  return 0;\n\}", re.M)
_DECLARATION = re.compile(r"  casadi_real a\d")
_INDEX = re.compile(r"(\ba|\]\[|w\[)(\d+)")  # of a variable, or in an array
UNOPTIMISED = 1_500_000  # characters of code, beyond which no compiler can optimise it in time


def with_tables(source: str) -> str:
    """CasADi's C. If it is that of a large model, its long functions become tables."""
    bodies = (function[2] for function in _FUNCTION.finditer(source))
    if len(source) < UNOPTIMISED and not any(map(_is_wide, bodies)):
        return source

    def shortened(function: re.Match[str]) -> str:
        head, body = function.groups()
        if body.count("\n") < _LONG:
            return function[0]
        statements = [line for line in body.splitlines() if not _DECLARATION.match(line)]
        # Only that of an SX Function is a plain list of statements, with no other variables.
        plain = _DECLARATION.match(body) and all(line.endswith(";") for line in statements)
        return _as_table(head, statements) if plain else function[0]

    return _FUNCTION.sub(shortened, source)


def _is_wide(body: str) -> bool:
    """Whether a function has many results, and does little else. Optimising it takes time in
    proportion to their square, and gains little."""
    return body.count("res[0][") > max(_WIDE, body.count("\n") / 5)


def _as_table(head: str, statements: list[str]) -> str:
    pieces = _INDEX.split("\n".join(statements))
    marks, indices = pieces[1::3], list(map(int, pieces[2::3]))
    variables = 1 + max(k for mark, k in zip(marks, indices, strict=True) if mark == "a")
    pieces[2::3] = ["@"] * len(indices)
    numbers: dict[str, int] = {}
    forms = [numbers.setdefault(line, len(numbers)) for line in "".join(pieces).splitlines()]
    return _LOOP.format(
        head=head,
        forms=_listed([*forms, -1]),
        indices=_listed(indices),
        variables=variables,
        cases="".join(_case(number, form) for form, number in numbers.items()),
    )


def _case(number: int, form: str) -> str:
    """For a statement with @ in place of each index."""
    first, *rest = form.replace("a@", "a[@]").split("@")
    statement = first + "".join(f"index[{k}]{text}" for k, text in enumerate(rest))
    return f"    case {number}:{statement} index += {len(rest)}; break;\n"


def _listed(numbers: list[int]) -> str:
    lines = (numbers[k : k + 20] for k in range(0, len(numbers), 20))
    return ",\n".join(",".join(map(str, line)) for line in lines)


_LOOP = """\
{head}
  static const int forms[] = {{{forms}}};
  static const int indices[] = {{{indices}}};
  const int *form = forms, *index = indices;
  casadi_real a[{variables}];
  for (;;) switch (*form++) {{
{cases}    default: return 0;
  }}
}}"""
