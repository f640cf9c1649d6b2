import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_lotox as lx
from bayes_lotox.kernels import lane_math, lane_memory, lanes, plain, sweep
from bayes_lotox.kernels.layout import row_ids
from tests.support import joint, margins, problem

FORMS = [
    {},
    {"unrestricted": True},
    {"constrained": True},
    {"dropout": True},
    {"dropout": True, "constrained": True},
]


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("states", [1, 2, 3, 4, 5])
def test_likelihood_profiles_and_viterbi_equal_enumeration(states, form):
    case = problem(states, states, **form)
    result, tables = case.result, [joint(case, rows) for _, rows in case.frame.groupby("id")]
    by_subject = result.idata["log_likelihood"]["subjects"].to_numpy().ravel()
    np.testing.assert_allclose(by_subject, [np.log(table.sum()) for table in tables], rtol=0, atol=1e-10)
    assert result.log_likelihood == pytest.approx(by_subject.sum(), abs=1e-10)
    expected = np.concatenate([margins(table) for table in tables])
    np.testing.assert_allclose(result.profiles()["p"], expected.ravel(), rtol=0, atol=1e-10)
    decoded = result.decode()
    assert decoded["local"].tolist() == list(expected.argmax(axis=1) + 1)
    assert decoded["viterbi"].tolist() == [
        u + 1 for t in tables for u in np.unravel_index(t.argmax(), t.shape)
    ]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_gradient_equals_finite_differences(form):
    result = problem(7, **form).result
    theta, packed = result._centre, result._design.packed
    steps = 1e-5 * np.eye(len(theta))
    up, down = (sweep.log_likelihood_and_gradient(theta + sign * steps, packed)[0] for sign in (1, -1))
    gradient = sweep.log_likelihood_and_gradient(theta[None], packed)[1][0]
    np.testing.assert_allclose(gradient, (up - down) / 2e-5, atol=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(2, 150), st.sampled_from(FORMS))
def test_kernel_equals_plain_numpy(seed, states, subjects, form):
    result = problem(seed, states, subjects, **form).result
    theta, design = result._centre[None], result._design
    by_subject, smoothed, gradient = plain.forward_backward(theta[0], design.sequences)
    np.testing.assert_allclose(sweep.pointwise(theta, design.packed)[0], by_subject, atol=1e-11)
    np.testing.assert_allclose(sweep.state_probabilities(theta, design.packed)[0], smoothed, atol=1e-12)
    np.testing.assert_allclose(
        sweep.log_likelihood_and_gradient(theta, design.packed)[1][0], gradient, atol=1e-10
    )


def test_sampled_paths_follow_the_joint_distribution():
    case = problem(2, 2, subjects=3, dropout=True)
    table = joint(case, case.frame[case.frame["id"] == "s00"])
    paths = (
        case.result.sample_paths(paths=20_000, seed=1).query("id == 's00'")["state"].to_numpy().reshape(-1, 4)
        - 1
    )
    shares = np.bincount(np.ravel_multi_index(paths.T, table.shape), minlength=16) / len(paths)
    np.testing.assert_allclose(shares, table.ravel() / table.sum(), atol=0.012)


@pytest.mark.parametrize(("times", "items"), [(5000, 2), (4, 200)])
def test_long_series_and_many_items_with_exact_zeros(times, items):
    table = [[0.999, 0.001, 0], [0.001, 0.989, 0.01], [0, 0.01, 0.99]]
    parameters = {
        "response": {f"y{j}": table for j in range(items)},
        "initial_coef": {"Intercept": [0, 0, 0]},
        "transition_coef": {"Intercept": np.full((3, 3), -8.0) * (1 - np.eye(3))},
    }
    model, rows = lx.LatentMarkov(3, absorbing=[3]), np.arange(3 * times)
    frame = model.simulate(
        parameters, pd.DataFrame({"id": rows // times, "t": rows % times}), subject="id", time="t", seed=1
    )
    frame.loc[0, list(parameters["response"])] = np.arange(items) % 2  # about 1e-300 with 200 items
    result = model.with_parameters(
        lx.read_panel(
            frame.iloc[: None if items > 2 else times],
            subject="id",
            time="t",
            items=list(parameters["response"]),
        ),
        parameters,
    )
    with np.errstate(all="ignore"):
        expected = plain.forward_backward(result._centre, result._design.sequences)[0].sum()
    assert np.isfinite(expected) and result.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert np.isfinite(result.profiles()[["p", "rr"]]).all(axis=None)
    assert np.isfinite(sweep.log_likelihood_and_gradient(result._draws, result._design.packed)[1]).all()


def test_impossible_grades_give_minus_infinity_and_a_message():
    case = problem(1, 2)
    case.parameters["response"]["b"] = [[1, 0], [1, 0]]
    assert case.result.log_likelihood == -np.inf
    assert not case.result.idata["log_likelihood"]["subjects"].isnull().any()
    with pytest.raises(lx.LotoxError, match="probability zero"):
        case.result.profiles()


def test_lane_exponential_and_logarithm_are_accurate():
    @numba.njit
    def apply(x, out):
        source, target = (
            lane_memory.as_lanes(lane_memory.data_of(x)),
            lane_memory.as_lanes(lane_memory.data_of(out)),
        )
        for i in range(len(x) // lanes.LANES):
            target[2 * i] = lane_math.exp(source[i])
            target[2 * i + 1] = lane_math.log_mantissa(
                lane_math.mantissa(target[2 * i])
            ) + lane_math.exponent(target[2 * i]) * np.log(2)

    x = -np.geomspace(1e-9, 699, 16_000)
    apply(x, out := np.empty((1000, 2, lanes.LANES)))
    np.testing.assert_allclose(out[:, 0].ravel(), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(out[:, 1].ravel(), x, rtol=1e-15, atol=2e-15)


@given(st.integers(0, 1000), st.integers(1, 80), st.sampled_from([np.int8, float]))
def test_row_ids_are_equal_just_where_rows_are(seed, columns, dtype):
    rng = np.random.default_rng(seed)
    table = rng.integers(-1, 4, (6, columns)).astype(dtype)[rng.integers(6, size=30)]
    ids, first = row_ids(table)
    assert np.array_equal(table[first][ids], table) and len(first) == len(np.unique(table, axis=0))
