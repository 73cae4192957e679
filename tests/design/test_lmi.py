import cvxpy as cp
import numpy as np
import pytest

from estimesh.bus.errors import DesignError
from estimesh.design.continuous.lmi import Deadline, minimise, negative, positive, require_fits


def least_lyapunov_trace(pole, deadline, **settings):
    P, A = cp.Variable((2, 2), symmetric=True), pole * np.eye(2)
    constraints = [positive(P), negative(P @ A + A.T @ P + np.eye(2))]
    return minimise(cp.trace(P), constraints, deadline, "move the pole", **settings)


def test_least_cost_is_returned():
    assert least_lyapunov_trace(-2, Deadline(60)) == pytest.approx(0.5, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pole", "seconds", "settings", "kind", "message"),
    [
        (1, 60, {}, "infeasible", "infeasible; move the pole"),
        (-2, 1e-9, {}, "solver", "ran out of time.*time_limit"),
        (-2, 60, {"max_iter": 1}, "solver", "solver failed.*move the pole"),
    ],
)
def test_failures_are_told_apart(pole, seconds, settings, kind, message):
    with pytest.raises(DesignError, match=message) as caught:
        least_lyapunov_trace(pole, Deadline(seconds, start=Deadline(0).start - 1e-6), **settings)
    assert caught.value.kind == kind


def test_one_huge_inequality_is_refused_but_many_small_ones_are_not():
    require_fits([10] * 200, "use another")
    with pytest.raises(DesignError, match=r"2,000 rows.*use another") as caught:
        require_fits([2000], "use another")
    assert caught.value.kind == "too-large"
