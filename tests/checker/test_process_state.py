"""No setting of the caller's process changes a verdict."""

import ctypes
import ctypes.util
import decimal
import platform
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import relaxbench
from relaxbench import CertificateError, InputError
from relaxbench.model.certificate import Branch, Leaf, Tree, TreesProof
from tests.checker.files import save_unchecked

x86_glibc = pytest.mark.skipif(
    platform.machine() != "x86_64" or platform.libc_ver()[0] != "glibc",
    reason="the test sets MXCSR through glibc's layout for x86-64",
)
# Bits of the control register MXCSR, which is the last of the eight words of glibc's fenv_t.
ROUND_DOWN, ROUND_UP, ROUND_TO_ZERO, FLUSH_TO_ZERO = 0x2000, 0x4000, 0x6000, 0x8040


def build_triangle(weight_01, weight_02, weight_12):
    return np.array(
        [[0, weight_01, weight_02], [weight_01, 0, weight_12], [weight_02, weight_12, 0]]
    )


@contextmanager
def set_mxcsr_bits(bits):
    libm, saved_environment = ctypes.CDLL(ctypes.util.find_library("m")), (ctypes.c_uint32 * 8)()
    libm.fegetenv(saved_environment)
    libm.fesetenv((ctypes.c_uint32 * 8)(*saved_environment[:7], saved_environment[7] | bits))
    try:
        yield
    finally:
        libm.fesetenv(saved_environment)


@contextmanager
def use_nondefault_settings():
    max_digits, default_context = sys.get_int_max_str_digits(), decimal.DefaultContext.copy()
    sys.set_int_max_str_digits(640)
    decimal.DefaultContext.Emax, decimal.DefaultContext.traps[decimal.Inexact] = 3, True
    try:
        with (
            decimal.localcontext(prec=3, rounding=decimal.ROUND_UP, traps=[*default_context.traps]),
            np.errstate(all="raise"),
            np.printoptions(precision=2, legacy="1.13"),
            warnings.catch_warnings(action="error"),
        ):
            yield
    finally:
        sys.set_int_max_str_digits(max_digits)
        decimal.DefaultContext.Emax, decimal.DefaultContext.traps = (
            default_context.Emax,
            default_context.traps,
        )


def build_tree_certificate(weights, unit, cap, **claims):
    """Return a certificate for `weights` with an exhaustive tree of the given `unit` and `cap`."""
    joined_subtree = [Branch(0, 1), Leaf(), Leaf()]
    steps = [Branch(0, 1), *joined_subtree, Branch(0, 2), Leaf(), Branch(1, 2), Leaf(), Leaf()]
    instance = relaxbench.load(weights)
    return replace(
        relaxbench.cluster(instance).certificate,
        proof=TreesProof((Tree(np.arange(3), unit, cap, steps),)),
        **claims,
    )


def test_low_decimal_precision_does_not_round_weights_up():
    """A unit with a factor of 1/3 makes the checker convert each weight individually."""
    weights, unit = build_triangle(7.654321, 7.654322, -7.654323), Fraction(1, 3 * 10**6)
    valid_certificate = build_tree_certificate(weights, unit, 10**9)
    with decimal.localcontext(prec=3, rounding=decimal.ROUND_UP):
        assert relaxbench.check(weights, valid_certificate).cost_bound == Fraction("7.654321")
        with pytest.raises(CertificateError, match="claims a lower bound"):
            relaxbench.check(
                weights,
                replace(valid_certificate, lower_bound=valid_certificate.lower_bound + 1e-7),
            )


@pytest.mark.parametrize(
    "weights",
    [(1.234567, 1.234568, -1.234569), (1e30, 0.1, -0.2), (1e-320, 1e20, -1 / 3), (4e5, 5e5, -6e5)],
    ids=str,
)
def test_results_are_independent_of_process_settings(weights, tmp_path):
    def compute_results():
        result = relaxbench.cluster(build_triangle(*weights))
        save_unchecked(result.certificate, tmp_path / "proof")
        actual = relaxbench.check(build_triangle(*weights), tmp_path / "proof")
        return actual, repr(result).rpartition("time")[0]

    expected = compute_results()
    with use_nondefault_settings():
        assert compute_results() == expected
    assert expected[0].proved_optimal


def test_long_cap_is_parsed_despite_int_digit_limit(tmp_path):
    weights = build_triangle(1, 2, -3)
    save_unchecked(build_tree_certificate(weights, Fraction(1), 10**690), tmp_path / "proof")
    with use_nondefault_settings():
        assert relaxbench.check(weights, tmp_path / "proof").proved_optimal


@x86_glibc
@pytest.mark.parametrize("mode", [ROUND_DOWN, ROUND_UP, ROUND_TO_ZERO])
def test_directed_rounding_mode_is_rejected(mode):
    instance = relaxbench.load(build_triangle(0.1, 0.2, -0.3))
    certificate = relaxbench.cluster(instance).certificate
    with set_mxcsr_bits(mode), pytest.raises(InputError, match="rounding mode"):
        relaxbench.check(instance, certificate)


@x86_glibc
def test_flush_to_zero_mode_is_rejected_for_subnormal_weights():
    normal_instance, subnormal_instance = (
        relaxbench.load(build_triangle(weight, 1, -1)) for weight in (0.5, 1e-310)
    )
    normal_certificate, subnormal_certificate = (
        relaxbench.cluster(instance).certificate
        for instance in (normal_instance, subnormal_instance)
    )
    with set_mxcsr_bits(FLUSH_TO_ZERO):
        assert relaxbench.check(normal_instance, normal_certificate).proved_optimal
        with pytest.raises(InputError, match="flush subnormal numbers"):
            relaxbench.check(subnormal_instance, subnormal_certificate)
        with pytest.raises(InputError, match="flush subnormal numbers"):
            relaxbench.cluster(subnormal_instance)
