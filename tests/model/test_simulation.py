import numpy as np
import pandas as pd
import pytest

import bayes_lotox as lx
from benchmarks.common import M5, panel_of
from benchmarks.simulations import HAZARDS, leaving_cohort


def test_simulated_states_and_grades_have_their_probabilities():
    frame, truth = lx.simulated_cohort(30_000, seed=1), lx.calibrated_parameters()
    shares = pd.crosstab(frame["true_state"], frame["oral"], normalize="index")
    np.testing.assert_allclose(shares, truth["response"]["oral"], atol=0.01)
    later = frame["cycle"] > 1
    moves = pd.crosstab(frame["true_state"].shift()[later], frame["true_state"][later], normalize="index")
    weights = np.exp(truth["transition_coef"]["Intercept"])
    np.testing.assert_allclose(moves, weights / weights.sum(axis=1, keepdims=True), atol=0.01)
    published_start = [0.202, 0.557, 0.093, 0.148]
    np.testing.assert_allclose(
        np.bincount(frame["true_state"][~later])[1:] / 30_000, published_start, atol=0.02
    )


def test_a_large_cohort_gives_its_parameters_back():
    panel = panel_of(lx.simulated_cohort(25_000, seed=2))  # large enough for the starts to run on a sample
    fit, truth = M5.fit(panel, seed=1, starts=8), M5.with_parameters(panel, lx.calibrated_parameters())
    assert 0 < fit.log_likelihood - truth.log_likelihood < fit.parameters
    for table in ("response_probabilities", "transition_probabilities", "initial_probabilities"):
        np.testing.assert_allclose(
            getattr(fit, table)()["estimate"], getattr(truth, table)()["estimate"], atol=0.02
        )


def test_the_dropout_model_recovers_what_completers_miss():
    panel, truth = leaving_cohort(8000, 1)
    assert np.mean(panel.lengths < 6) == pytest.approx(0.25, abs=0.03)
    fit, completers = (
        truth.model.fit(panel, seed=1, starts=8),
        M5.fit(panel.take(panel.lengths == 6), seed=1, starts=8),
    )
    assert fit.parameters == 66 + 8
    hazards = fit.dropout_probabilities()
    assert (np.abs(hazards["estimate"] - HAZARDS.ravel()) < 4 * hazards["se"].fillna(0.001)).all()
    true = truth.prevalence()["estimate"]
    assert (
        np.abs(fit.prevalence()["estimate"] - true).max()
        < 0.025
        < 0.08
        < np.abs(completers.prevalence()["estimate"] - true).max()
    )
    # The true model's summaries against plain counts of the simulated states.
    seen = pd.crosstab(panel.frame["cycle"], panel.frame["true_state"], normalize="index")
    np.testing.assert_allclose(
        truth.prevalence(among="treated")["estimate"], seen.to_numpy().ravel(), atol=0.02
    )
    left = truth.dropout_incidence().groupby("cycle")["estimate"].sum()
    np.testing.assert_allclose(left, [np.mean(panel.lengths < t) for t in range(1, 7)], atol=0.015)


def test_an_unlisted_reason_for_leaving_is_refused():
    panel, _ = leaving_cohort(100, 1)
    with pytest.raises(lx.LotoxError, match="'completed' is neither a cause"):
        lx.LatentMarkov(2, dropout=lx.Dropout("reason", {"any": ["toxicity", "progression"]})).fit(panel)


@pytest.mark.parametrize(
    "settings",
    [
        {"states": 0},
        {"states": 31},
        {"states": 2.5},
        {"forbidden": [(1, 1)]},
        {"forbidden": [(1, 4)]},
        {"absorbing": [0]},
        {"unrestricted": True, "transition": "age"},
        {"missing_covariates": "fill"},
        {"initial": None},
    ],
)
def test_bad_specifications(settings):
    with pytest.raises(lx.LotoxError):
        lx.LatentMarkov(**{"states": 3} | settings)
