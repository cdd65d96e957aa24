"""A long call is announced and cut into parts, which change no result."""

import numpy as np
import pytest

import gcvx
from gcvx import FitWarning
from gcvx._drivers import samples
from gcvx._folds import route
from gcvx._run import parts

from .helpers import sample

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")


@pytest.mark.filterwarnings("error:This cross-validation")
def test_a_long_call_says_so_first_with_the_alternatives(monkeypatch):
    monkeypatch.setattr(samples, "run", None)
    with pytest.raises(FitWarning, match=r"take about \d+ min.*approximate=True.*folds=5"):
        gcvx.cross_validate(np.zeros((1000, 500)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(folds=7)], ids=str)
def test_folds_and_items_in_parts_equal_the_whole(options, monkeypatch):
    x, options = np.stack([sample(seed, 12, 8) for seed in range(2)]), options | {"alphas": [2, 9]}
    expected = [gcvx.cross_validate(one, **options).row_scores for one in x]
    sizes = []
    monkeypatch.setattr(parts, "_LONGEST", 5e4)
    monkeypatch.setattr(route, "_PER_THREAD", 1)
    monkeypatch.setattr(route, "_some", lambda *a, f=route._some: sizes.append(len(a[3])) or f(*a))
    np.testing.assert_allclose(gcvx.cross_validate(x, **options).row_scores, expected, atol=1e-9)
    assert 0 < max(sizes) < 7


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_abandons_the_parts_that_have_not_started(threads):
    started = []

    def part(rows):
        started.append(rows)
        if rows.start == 1:
            raise KeyboardInterrupt
        return np.linalg.eigvalsh(np.ones((200, 200)))[:1]

    with pytest.raises(KeyboardInterrupt):
        parts.in_parts(part, 1000, 1000, threads)
    assert len(started) < 500
