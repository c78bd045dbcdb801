"""A linear system gives one admissible set in all its forms."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag, expm

import govern
from govern.governors.sets import admissible_set as sets
from govern.governors.sets.inequalities import Inequalities


def longest_step(system, limit=1.0, **timing):
    """From rest, by the admissible set of |y| <= limit. `every` is a continuous one's period."""
    every = timing.pop("every", None)
    safe = govern.admissible_set(govern.linear_loop(system, -limit, limit, **timing), period=every)
    slopes = safe.normals[:, -1]
    return (safe.offsets[slopes > 0] / slopes[slopes > 0]).min()


def modal(zeros, poles, gain):
    """(A, B, C, D) by partial fractions, with a real block for each pole or pair of them."""
    blocks, B, C = [], [], []
    for k, pole in enumerate(poles):
        residue = gain * np.prod(pole - zeros) / np.prod(pole - np.delete(poles, k))
        if pole.imag > 0:
            blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
            B, C = [*B, 1, 0], [*C, 2 * residue.real, -2 * residue.imag]
        elif pole.imag == 0:
            blocks, B, C = [*blocks, [[pole.real]]], [*B, 1], [*C, residue.real]
    return block_diag(*blocks), np.array([B], float).T, np.array([C]), np.zeros((1, 1))


def peak(A, B, C, steps):
    """Of a discrete step response."""
    x, top = 0 * B, 0.0
    for _ in range(steps):
        x = A @ x + B
        top = max(top, abs((C @ x).item()))
    return top


def random_system(seed):
    """Zeros, poles and a gain in continuous time, in a random unit of time and of the output."""
    draw = np.random.default_rng(seed)
    pairs, lags = draw.integers(1, 3), draw.integers(0, 3)
    angles, speeds = draw.uniform(0.5, 1.25, pairs), draw.uniform(1, 4, pairs)
    upper = -speeds * np.exp(-1j * angles)
    poles = np.concatenate([upper, upper.conj(), -draw.uniform(1, 5, lags)])
    zeros = draw.uniform(2, 9, count := draw.integers(0, 2)) * draw.choice([-1, 1], count)
    pace, size = 10 ** draw.uniform(-4, 3), 10 ** draw.uniform(-9, 6)
    zeros, poles = pace * zeros, pace * poles
    return zeros, poles, size * abs(np.prod(poles) / np.prod(zeros)), pace, size


SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 15))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_discrete_system_gives_one_set_in_all_its_forms(seed):
    zeros, poles, _, pace, size = random_system(seed)
    period = [0.2, 0.05, 0.02][seed % 3] / pace
    zeros, poles = np.exp(zeros * period), np.exp(poles * period)
    gain = size * (np.prod(1 - poles) / np.prod(1 - zeros)).real
    A, B, C, _ = twin = modal(zeros, poles, gain)
    top, bottom = gain * np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    forms = {
        "tuple": ((top, bottom), {"period": period}),
        "with its period": ((*twin, period), {}),
        "control.ss": (control.ss(*twin, period), {}),
        "control.tf": (control.tf(top, bottom, period), {}),
        "open": (control.tf(top, bottom, None), {"period": period}),
        "unspecified": (control.tf(top, bottom, True), {"period": period}),
        "zpk": (signal.ZerosPolesGain(zeros, poles, gain, dt=period), {}),
        "scipy ss": (signal.StateSpace(*twin, dt=period), {}),
    }
    if seed % 3 == 0:  # the cancelled integrator is one more root by z = 1
        extra = np.poly([1, 1.1, 0.5])
        forms["cancelled"] = (
            control.tf(np.polymul(top, extra), np.polymul(bottom, extra), period),
            {},
        )
    right = longest_step(twin, size, period=period)
    # Under 1 by no more than the steady margin, if the response has no overshoot.
    assert 0.9989 <= right * peak(A, B, C, 3000) / size <= 1 + 1e-9
    for name, (system, timing) in forms.items():
        assert longest_step(system, size, **timing) == pytest.approx(right, rel=1e-5), name


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_continuous_system_gives_one_set_in_all_its_forms(seed):
    zeros, poles, gain, pace, size = random_system(seed)
    A, B, C, _ = twin = modal(zeros, poles, gain)
    top, bottom = gain * np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    extra = np.poly(pace * np.array([0, 0, 2, -3]))
    forms = {
        "twin": twin,
        "tuple": (top, bottom),
        "control.zpk": control.zpk(zeros, poles, gain),
        "zpk": signal.ZerosPolesGain(zeros, poles, gain),
        "cancelled": control.tf(np.polymul(top, extra), np.polymul(bottom, extra)),
    }
    step = expm(0.002 / pace * np.block([[A, B], [np.zeros((1, len(A) + 1))]]))
    right = size / peak(step[:-1, :-1], step[:-1, -1:], C, 15000)
    for name, system in forms.items():
        # The rows between samples are cautious by up to half a percent.
        assert 0.994 <= longest_step(system, size, every=0.3 / pace) / right <= 1 + 1e-6, name


@pytest.mark.parametrize("form", ["polynomials", "companion"])
def test_a_fast_sampled_loop_lets_no_overshoot_through(form):
    top, bottom, period = signal.cont2discrete(([100], np.polymul([1, 1.6, 4], [1, 7, 25])), 0.005)
    system = (top.ravel(), bottom) if form == "polynomials" else signal.tf2ss(top[0, 1:], bottom)
    right = 1 / signal.lfilter(top.ravel(), bottom, np.ones(4000)).max()
    assert longest_step(system, period=period) == pytest.approx(right, rel=1e-5)


@pytest.mark.slow
def test_a_companion_form_whose_powers_are_ill_conditioned_gets_its_set():
    zeros, poles, gain = signal.butter(6, 0.02, output="zpk")
    A, B, C, D = signal.tf2ss(*signal.zpk2tf(zeros, poles, gain))
    right = 1 / signal.sosfilt(signal.zpk2sos(zeros, poles, gain), np.ones(3000)).max()
    safe = govern.admissible_set(govern.linear_loop((A, B, C, D), -1, 1, period=1))
    assert [safe.contains(np.zeros(6), [k * right]) for k in (0.999, 1.001)] == [True, False]


@pytest.mark.parametrize("order", [8, pytest.param(20, marks=pytest.mark.slow)])
def test_a_filter_of_high_order_is_right_from_its_zeros_and_poles(order):
    zeros, poles, gain = signal.butter(order, 0.03, output="zpk")
    right = 1 / signal.sosfilt(signal.zpk2sos(zeros, poles, gain), np.ones(5000)).max()
    found = longest_step(signal.ZerosPolesGain(zeros, poles, gain, dt=1))
    assert found == pytest.approx(right, rel=1e-6)


def test_a_long_delay_and_a_repeated_pole_are_realised():
    top, bottom = [0.1**3 * 30, -(0.1**3) * 29], np.poly([0.9] * 3 + [0] * 12)
    right = 1 / signal.lfilter(top, bottom, np.ones(400)).max()
    assert right < 0.9 and longest_step((top, bottom), period=1) == pytest.approx(right, rel=1e-6)


def test_polynomials_that_rounding_has_spoilt_are_refused():
    with pytest.raises(govern.InputError, match="ill conditioned"):
        govern.linear_loop(signal.butter(10, 0.005), -1, 1, period=1)


def test_a_tiny_gain_keeps_its_zero():
    lags = np.arange(1.0, 6)
    in_hours = signal.ZerosPolesGain([-1 / 24], -1 / lags, 24 / lags.prod())
    right = 1 / signal.step(in_hours, T=np.linspace(0, 100, 5001))[1].max()
    in_seconds = signal.ZerosPolesGain(
        [-1 / 86400], -1 / (3600 * lags), 86400 / (3600 * lags).prod()
    )
    assert 0.994 <= longest_step(in_seconds, every=1800) / right <= 1


@pytest.mark.parametrize(
    ("law", "plant", "every"),
    [
        (control.tf([2, 3], [1, 0]), control.tf([1], [1, 1]), 0.1),
        (control.tf([9, 8], [1, 0]), control.tf([1], [1, -2]), 0.1),
        (control.tf([20, 10], [1, 8]), control.tf([1], [1, 0, 4]), 0.1),
        (control.tf([20, 10], [1, 8]), control.tf(control.ss(control.tf([1], [1, 0, 0]))), 0.1),
        (control.tf([2.3, -2], [1, -1], 0.1), control.tf([0.1], [1, -0.9], 0.1), None),
        (control.tf([30, -27], [1, -0.3], 0.1), control.c2d(control.tf([1], [1, 0, 0]), 0.1), None),
    ],
    ids=["PI", "unstable", "undamped", "two integrators", "discrete PI", "discrete mass"],
)
def test_a_pole_that_a_zero_cancels_need_not_be_stable(law, plant, every):
    written = law * plant / (1 + law * plant)
    right = longest_step(control.feedback(law * plant), every=every)
    assert longest_step(written, every=every) == pytest.approx(right, rel=1e-3 if every else 1e-6)
    assert govern.linear_loop(written, -1, 1).plant.state.size == len(written.poles())


@pytest.mark.parametrize("system", [([1, -1.001], [1, 0, -1]), ([1], [1, 1, 0])])
def test_an_unstable_pole_that_no_zero_cancels_is_still_refused(system):
    with pytest.raises(govern.InputError, match=r"not stable.*minreal"):
        longest_step(system, every=0.1)


@pytest.mark.parametrize("system", [signal.lti([1], [1, 1]), control.tf([1], [1, 1])])
def test_a_continuous_object_takes_no_period(system):
    with pytest.raises(govern.InputError, match="own timebase"):
        govern.linear_loop(system, -1, 1, period=0.1)


def test_a_set_that_lets_a_step_through_is_never_used(monkeypatch):
    add = Inequalities.add
    monkeypatch.setattr(Inequalities, "add", lambda s, *row: len(s.rows) < 4 and add(s, *row))
    monkeypatch.setattr(sets, "_recent", sets.Recent(1))
    with pytest.raises(govern.InputError, match="a step that it allows breaks a limit"):
        longest_step(([0.1], [1, -1.6, 0.7]), period=1)


def tank():
    loop = govern.linear_loop(([[-0.1]], [[0.1]], [[-1]], [[1]]), lower=-0.5, upper=0.5)
    governor = govern.LinearGovernor(period=1)
    return govern.Design(loop, start=[0], target=[2], duration=100, governor=governor)


def test_a_continuous_linear_loop_exports_the_governor_that_was_studied(tmp_path):
    from support.exported import Controller, Export

    study, board, x = govern.simulate(tank()), Controller(Export(tank(), (), tmp_path)), 0.0
    assert board.init(0, np.zeros(1)) == 0
    for t, right in zip(study.decisions["t"], study.decisions["reference"], strict=True):
        (r,) = board.fly(t, np.array([x]))
        assert r == pytest.approx(right[0], abs=1e-7) and abs(r - x) <= 0.5
        x = r + (x - r) * np.exp(-0.1)
    with pytest.raises(govern.InputError, match="linear_loop needs only a governor"):
        govern.export_c(replace(tank(), governor=None), out=tmp_path / "other")


@pytest.mark.slow
def test_a_continuous_linear_loop_exports_as_an_fmu(tmp_path):
    from fmpy import read_model_description

    govern.export_fmu(tank(), out=tmp_path, prefix="tank")
    assert float(read_model_description(tmp_path / "tank.fmu").defaultExperiment.stepSize) == 1
