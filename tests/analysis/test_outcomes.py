from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter

import bayes_lotox as lx
from benchmarks.simulations import SURVIVAL, survival_cohort


def test_the_corrected_hazard_ratio_is_unbiased_and_the_naive_one_is_not():
    fit = lx.LatentMarkov(2).fit(survival_cohort(5000, 1, ratio=3), seed=1, starts=3)
    ratios = fit.survival(**SURVIVAL, adjust="age", imputations=10, seed=1).hazard_ratios.set_index(
        ["predictor", "term"]
    )
    assert ratios["lower"]["state", "state 2"] < 3 < ratios["upper"]["state", "state 2"] < 4
    assert ratios["upper"]["decoded", "state 2"] < 2.3
    assert ratios["hazard_ratio"]["state", "age"] == pytest.approx(np.exp(0.03), abs=0.007)


def test_known_states_give_the_plain_cox_model_and_curves():
    frame = survival_cohort(300, 2).frame
    panel = lx.read_panel(frame.assign(y=frame["true_state"]), subject="patient", time="cycle", items=["y"])
    parameters = {
        "response": {"y": np.eye(2)},
        "initial_coef": {"Intercept": [0, 0]},
        "transition_coef": {"Intercept": np.zeros((2, 2))},
    }
    found = (
        lx.LatentMarkov(2)
        .with_parameters(panel, parameters)
        .survival(**SURVIVAL | {"landmark_time": 0.1}, imputations=3, seed=1)
    )
    rows = frame.query("cycle == 3 and months > 0.1").assign(months=lambda f: f["months"] - 0.1)
    plain = CoxPHFitter().fit(rows[["months", "died", "true_state"]], "months", "died").summary.iloc[0]
    expected = plain[["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%"]]
    np.testing.assert_allclose(
        found.hazard_ratios[["hazard_ratio", "lower", "upper"]], [expected] * 3, rtol=1e-3
    )
    assert found.subjects + sum(found.left_out.values()) == 300 > found.subjects == len(rows)
    curve, ours = (
        KaplanMeierFitter().fit(*rows.query("true_state == 2")[["months", "died"]].T.to_numpy()),
        found.curves.query("state == 2"),
    )
    np.testing.assert_allclose(ours["survival"], curve.survival_function_at_times(ours["time"]))
    np.testing.assert_allclose(
        ours["lower"].iloc[20], curve.confidence_interval_.asof(ours["time"].iloc[20]).iloc[0]
    )


def test_grades_after_the_landmark_are_not_used():
    fit = lx.LatentMarkov(2).fit(survival_cohort(200, 1), seed=1, starts=3)
    codes = np.where((fit.panel.row_occasion > 2)[:, None], np.int8(0), fit.panel.codes)
    changed = replace(fit, _design=replace(fit._design, panel=replace(fit.panel, codes=codes)))
    pd.testing.assert_frame_equal(
        *(one.survival(**SURVIVAL, imputations=3, seed=1).hazard_ratios for one in (fit, changed))
    )
    for wrong, message in (
        ({"event": "sex"}, "event_values"),
        ({"landmark": 9}, "no cycle 9"),
        ({"duration": "true_state"}, "differs"),
    ):
        with pytest.raises(lx.LotoxError, match=message):
            fit.survival(**SURVIVAL | wrong)


def test_risk_groups_follow_the_true_states(posterior, fit, cohort):
    members = posterior.risk_groups(4).members.set_index("patient")
    steady = cohort.groupby("patient")["true_state"].agg(["min", "max"]).query("min == max")["min"]
    assert (members["group"][steady.index] == steady).mean() > 0.9
    assert members["stability"].between(0, 1).all() and 0.85 < members["stability"].mean() < 1
    # EM's probabilities near zero, which the posterior does not have, must not decide the groups.
    assert (fit.risk_groups(4).members["group"].to_numpy() == members["group"]).mean() > 0.9
