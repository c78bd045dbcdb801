"""State-space matrices of a transfer function, in coordinates that rounding cannot spoil.

The companion form serves where it is well conditioned. Fast sampling or a high order crowds the
poles together, and its states then move almost as one. So they are replaced by states that are
uncorrelated under white noise: the polynomials of Routh's table, or of Schur and Cohn's in discrete
time. That change is worked out in many digits, so that the poles stay where the user put them.
"""

from collections.abc import Sequence
from decimal import Context, Decimal, localcontext
from math import comb
from typing import Any, TypeAlias

import numpy as np

from ...errors import ModelError
from ...loop.signals import Array

Polynomial: TypeAlias = list[Decimal]  # the highest power first
_DIGITS = Context(prec=200)
_WELL_CONDITIONED = 1e3  # of the companion form's states
_ROUNDING = 1e-15  # of a coefficient that came out of arithmetic in doubles
_MOST_DOUBT = 1e-3  # of the static gain, that such rounding may leave
_SAME_ROOT = 1e-7  # of the numerator's terms: the most that is left of it at a cancelled pole


def exact(coefficients: Array) -> Polynomial:
    return [Decimal(float(c)) for c in np.trim_zeros(coefficients, "f")]


def with_roots(roots: Any, gain: float) -> Polynomial:
    """The roots must be real, or come in conjugate pairs."""
    roots = np.atleast_1d(np.asarray(roots, complex))
    upper, lower = (np.sort(r[r.imag > 1e-12 * np.abs(r)]) for r in (roots, roots.conj()))
    if (
        not np.isfinite(roots).all()
        or upper.size != lower.size
        or not np.allclose(upper, lower, atol=0)
    ):
        raise ModelError("Zeros and poles must be finite, and real or in conjugate pairs.")
    with localcontext(_DIGITS):
        product = np.array([Decimal(gain)])
        for root in roots[np.abs(roots.imag) <= 1e-12 * np.abs(roots)]:
            product = np.convolve(product, [Decimal(1), -Decimal(root.real)])
        for re, im in ((Decimal(root.real), Decimal(root.imag)) for root in upper):
            product = np.convolve(product, [Decimal(1), -2 * re, re * re + im * im])
    return list(product) if gain else []


def realised(
    tops: Sequence[Sequence[Polynomial]],
    bottoms: Sequence[Sequence[Polynomial]],
    discrete: bool,
    rounded: bool,
) -> list[Array]:
    """(A, B, C, D), from a numerator and a denominator for each output and input.

    Outputs with one input and one denominator share their states. `rounded` is false for
    polynomials that were multiplied out exactly.
    """
    from scipy.linalg import block_diag

    D = np.zeros((len(tops), len(tops[0])))
    shared: dict[tuple[int, tuple[Decimal, ...]], dict[int, Polynomial]] = {}
    blocks = []
    with localcontext(_DIGITS):
        for i, j in np.ndindex(D.shape):
            top, bottom = tops[i][j], bottoms[i][j]
            if not bottom or len(top) > len(bottom):
                raise ModelError(
                    "A transfer function must be proper, with a denominator that is not 0 and of "
                    "no lower degree than its numerator. Filter the derivative."
                )
            top = [Decimal(0)] * (len(bottom) - len(top)) + [c / bottom[0] for c in top]
            bottom, D[i, j] = [c / bottom[0] for c in bottom], float(top[0])
            if any(rest := [a - top[0] * b for a, b in zip(top, bottom, strict=True)]):
                shared.setdefault((j, tuple(bottom)), {})[i] = rest
        for (j, denominator), outputs in shared.items():
            A, b, rows = _block(list(denominator), list(outputs.values()), discrete, rounded)
            C = np.zeros((len(D), len(A)))
            C[list(outputs)] = rows
            blocks.append((A, np.outer(b, np.eye(D.shape[1])[j]), C))
    if not blocks:
        raise ModelError("The transfer function is a constant gain, so there is nothing to govern.")
    A, inputs, rows_of_c = zip(*blocks, strict=True)
    B, C = np.vstack(inputs), np.hstack(rows_of_c)
    gain = np.abs(C).max()  # so that the state is about as large as the outputs
    return [block_diag(*A), B * gain, C / gain, D]


def _block(
    bottom: Polynomial, tops: list[Polynomial], discrete: bool, rounded: bool
) -> tuple[Array, Array, Array]:
    """The denominator is monic. Each numerator is as long, and begins with 0."""
    from scipy.linalg import block_diag, matrix_balance

    order = len(bottom) - 1
    bottom, tops = _without_cancelled_poles(bottom, tops, discrete, rounded)
    size = len(bottom) - 1
    if not size:
        raise ModelError("Its poles all cancel, so there is nothing to govern.")
    A = np.array([[-c for c in bottom[1:]], *np.eye(size - 1, size, dtype=int).tolist()], object)
    b, C = np.eye(size)[0], np.array([top[1:] for top in tops], object)
    _, (sizes, _) = matrix_balance(A.astype(float), permute=False, separate=True)
    change = np.diag([1 / Decimal(s) for s in sizes])  # from the companion form's states
    if (basis := _uncorrelated(bottom, discrete)) is not None:
        with np.errstate(all="ignore"):
            balanced = basis.astype(float) * sizes
        if not np.isfinite(balanced).all() or np.linalg.cond(balanced) > _WELL_CONDITIONED:
            change = basis
    inverse = _triangular_inverse(change)
    A, b, C = (m.astype(float) for m in (change @ A @ inverse, change[:, 0], C @ inverse))
    # A cancelled pole keeps its state, which nothing moves, so that the order is as it was given.
    idle = np.eye(order - size) * (0 if discrete else -(np.abs(np.linalg.eigvals(A)).max() or 1))
    padding = (0, order - size)
    return block_diag(A, idle), np.pad(b, padding), np.pad(C, ((0, 0), padding))


def _uncorrelated(bottom: Polynomial, discrete: bool) -> Any:
    """Each row is the numerator of one state, over `bottom`; or None if that is not stable."""
    rows, size = [], len(bottom) - 1
    if discrete:
        p, variance = bottom, Decimal(1)
        while len(p) > 1:
            if (left := 1 - p[-1] ** 2) <= 0:
                return None
            variance /= left
            p = [(a - p[-1] * b) / left for a, b in zip(p[:-1], p[:0:-1], strict=True)]
            rows.append([c / variance.sqrt() for c in p])
    else:
        above = [c * (k % 2 == 0) for k, c in enumerate(bottom)]
        below = [c * (k % 2 == 0) for k, c in enumerate(bottom[1:])]
        while below:
            if below[0] <= 0:
                return None
            ratio = above[0] / below[0]
            rows.append([c * ratio.sqrt() for c in below])
            following = [a - ratio * b for a, b in zip(above, [*below, Decimal(0)], strict=True)]
            above, below = below, following[2:]
    return np.array([[Decimal(0)] * (size - len(row)) + row for row in rows], object)


def _triangular_inverse(upper: Any) -> Any:
    inverse = np.full(upper.shape, Decimal(0), object)
    for k in reversed(range(len(upper))):
        unit = np.eye(len(upper), dtype=int)[k].astype(object)
        inverse[k] = (unit - upper[k] @ inverse) / upper[k, k]
    return inverse


def _shifted(p: Sequence[Decimal], by: int) -> Polynomial:
    """p(w + by), as a polynomial in w."""
    n = len(p) - 1
    return [
        sum((c * comb(n - i, k - i) * by ** (k - i) for i, c in enumerate(p[: k + 1])), Decimal(0))
        for k in range(n + 1)
    ]


def _without_cancelled_poles(
    bottom: Polynomial, tops: list[Polynomial], discrete: bool, rounded: bool
) -> tuple[Polynomial, list[Polynomial]]:
    """Those that are not stable. C P / (1 + C P) keeps the open loop's, each under a zero."""
    shift, noise = int(discrete), Decimal(_ROUNDING * rounded)
    a, *bs = (_shifted(p, shift) for p in (bottom, *tops))
    doubt = [noise * c for c in _shifted([abs(c) for c in bottom], shift)]
    doubts = [[noise * c for c in _shifted([abs(c) for c in top], shift)] for top in tops]

    def is_zero(p: Polynomial, errors: Polynomial) -> bool:
        return abs(p[-1]) <= 10 * errors[len(p) - 1]

    while len(a) > 1 and is_zero(a, doubt) and all(map(is_zero, bs, doubts)):  # an integrator
        a, *bs = (p[:-1] for p in (a, *bs))
    # One integrator that is left is the user's own. Two lost coefficients are crowded poles.
    lost = [abs(c) * Decimal(_MOST_DOUBT) < error for c, error in zip(a, doubt, strict=False)]
    if lost[-1] and (not is_zero(a, doubt) or all(lost[-2:])) and a[-1]:
        raise ModelError(
            "The poles lie so close to z = 1 that the denominator's coefficients, rounded as they "
            "are, no longer fix the static gain: it is ill conditioned. Give the loop in state "
            "space, or by its zeros and poles, or sample it more slowly."
        )
    for root in np.roots(np.array(a, float)):
        size = np.abs(np.roots(np.array(a, float))).max(initial=0)
        stable = abs(root + 1) < 1 - 1e-9 * size if discrete else root.real < -1e-12 * size
        factors = [root, root.conjugate()][: 1 + bool(abs(root.imag) > 1e-6 * abs(root))]
        if not stable and (root.imag >= 0 or len(factors) == 1) and _is_root_of_all(root, bs):
            a, *bs = (_divided(p, factors) for p in (a, *bs))
    return _shifted(a, -shift), [_shifted(b, -shift) for b in bs]


def _is_root_of_all(root: complex, polynomials: list[Polynomial]) -> bool:
    terms = [np.array(p, float) * root ** np.arange(len(p))[::-1] for p in polynomials]
    # A root at 0 that is only rounding leaves just the last term, which is then far below the next.
    return all(
        abs(t.sum()) <= _SAME_ROOT * np.abs(t).sum() or _has_root_near_zero(root, p)
        for t, p in zip(terms, polynomials, strict=True)
    )


def _has_root_near_zero(root: complex, p: Polynomial) -> bool:
    sizes = np.abs(np.roots(np.array(p, float)))
    return bool(sizes.size > 1 and max(abs(root), sizes.min()) < 1e-12 * sizes.max())


def _divided(p: Polynomial, roots: list[complex]) -> Polynomial:
    """Each coefficient from whichever end of p gives it with less rounding."""
    quotient = np.array(p, float).astype(complex)
    for root in roots:
        powers = np.arange(len(quotient))
        with np.errstate(all="ignore"):
            terms = quotient * np.complex128(root) ** (powers[:-1, None] - powers)
        is_early = powers <= powers[:-1, None]
        ahead, behind = np.where(is_early, terms, 0), np.where(is_early, 0, -terms)
        from_behind = np.abs(behind).sum(axis=1) < np.abs(ahead).sum(axis=1)
        quotient = np.where(from_behind, behind.sum(axis=1), ahead.sum(axis=1))
    return [Decimal(c) for c in quotient.real]
