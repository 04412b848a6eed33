"""The error estimate on made-up runs, whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import hubbard
from pyscf import fci

from pyscf_mcdfci import SparseVector
from pyscf_mcdfci._runtime.ranks import ALONE
from pyscf_mcdfci._sector.assessor import spin_mixing
from pyscf_mcdfci._sector.trend import Doubt, Point, Trend
from pyscf_mcdfci._vectors.expansion import fold


def follow(errors, gains, inherited=None, growth=2.0, mixing=0.0):
    """The trend after each assessment of a run toward the energy -7."""
    trend = Trend(inherited)
    for place, (error, gain) in enumerate(zip(errors, gains, strict=True)):
        trend.add(Point(error - 7, gain, 0.0, int(1000 * growth**place), mixing))
        yield trend.reading


GAINS = 0.1 / 2.0 ** np.arange(8)


@given(st.floats(1, 30))
def test_a_steady_slope_is_found_and_trusted(slope):
    last = list(follow(slope * GAINS, GAINS))[-1]
    assert last.likely == pytest.approx(slope, rel=1e-3)
    assert 0.999 <= last.widened / slope <= (1.001 if slope < 1.2 else 1.36)
    assert last.doubt is None


@given(st.floats(0.65, 1), st.floats(1.5, 4))
def test_an_error_that_falls_more_slowly_than_the_gains_is_covered(power, slope):
    errors = slope * GAINS[0] * (GAINS / GAINS[0]) ** power
    for reading, error, gain in list(zip(follow(errors, GAINS), errors, GAINS, strict=True))[1:]:
        assert 0.5 < reading.widened * gain / error < 3


def test_an_energy_that_falls_at_constant_gains_widens_the_estimate():
    readings = list(follow([0.7, 0.65, 0.55, 0.45], [0.05] * 4))
    assert all(reading.doubt is Doubt.NO_TREND for reading in readings)
    assert 0.05 * readings[-1].widened > 0.45 / 2


def test_a_rising_slope_is_doubted():
    errors = 1 - np.cumsum([0, 2 * 0.05, 2 * 0.025, 7 * 0.0125])
    assert [r.doubt for r in follow(errors, GAINS[:4])][1:] == [None, None, Doubt.RISING]


def test_mixed_spins_are_doubted_and_widen_the_estimate():
    pure, mixed = (list(follow(2 * GAINS, GAINS, mixing=mixing))[-1] for mixing in (0, 0.2))
    assert mixed.doubt is Doubt.MIXED_SPIN
    assert mixed.widened > 1.3 * pure.widened


def test_a_warm_start_keeps_its_slope_until_the_set_has_grown():
    assert list(follow(GAINS, GAINS, inherited=4, growth=1.01))[-1].widened > 3
    assert list(follow(GAINS, GAINS, inherited=4, growth=2))[-1].widened == 1


@pytest.mark.parametrize(
    ("nelec", "spins"), [((2, 2), (0, 2)), ((2, 2), (0, 1)), ((3, 2), (0.5, 1.5)), ((3, 1), (1, 2))]
)
@pytest.mark.parametrize("weight", [0, 0.1, 0.8])
def test_spin_mixing_is_the_weight_of_the_lesser_spin(nelec, spins, weight):
    states = fci.direct_spin1.kernel(*hubbard(5, 4, ring=False), 5, nelec, nroots=50)[1]
    lower, upper = (
        next(c for c in states if abs(fci.spin_square(c, 5, nelec)[1] - 2 * spin - 1) < 1e-6)
        for spin in spins
    )
    mixture = SparseVector.from_dense(
        np.sqrt(1 - weight) * lower + np.sqrt(weight) * upper, 5, nelec
    )
    vectors = fold([mixture], 5, nelec, ALONE)
    assert spin_mixing(vectors, threads=1)[0] == pytest.approx(min(weight, 1 - weight), abs=1e-7)
