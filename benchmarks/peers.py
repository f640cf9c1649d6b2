"""dynamax and hmmlearn, set to the same work as ours."""

import numpy as np

from benchmarks.common import one_hot_grades


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def dynamax_gradient(design):
    """Jitted log-likelihood and gradient through dynamax's filter, mapped over subjects."""
    jax, jnp = _jax()
    from dynamax.hidden_markov_model import hmm_filter

    data, form, n = design.sequences, design.form, design.panel.n_subjects
    places, (initial, transition, _) = form.split(np.arange(form.size)), data.regressions
    one_hot = one_hot_grades(data)
    varying = len(transition.values) > 1
    first = initial.values[initial.index[data.offsets[:-1]]]
    later = transition.values[transition.index.reshape(n, -1)[:, 1:]] if varying else transition.values[0]

    def log_likelihood(theta, one_hot, first, later):
        start = jax.nn.softmax(first @ theta[places.initial[:, 0]])
        moves = jax.nn.softmax(jnp.tensordot(later, theta[places.transition], 1))
        evidence = (one_hot @ theta[places.log_response].T).reshape(n, -1, form.states)
        return jax.vmap(hmm_filter, (0, 0 if varying else None, 0))(
            start, moves, evidence
        ).marginal_loglik.sum()

    function = jax.jit(jax.value_and_grad(log_likelihood))
    arrays = [jnp.asarray(array, float) for array in (one_hot, first, later)]
    return lambda theta: jax.block_until_ready(function(theta, *arrays))


def probabilities(form, theta):
    """Initial (k,), transition (k, k) and response (k, categories) of a model without covariates."""
    one = np.ones((1, 1))
    return form.probabilities(theta, 0, one)[0, 0], form.probabilities(theta, 1, one)[0], form.response(theta)


def dynamax_em(design, chunk=10):
    """EM of CategoricalHMM with the items padded to one size, jitted once and run to a tolerance."""
    jax, jnp = _jax()
    from dynamax.hidden_markov_model import CategoricalHMM

    form, width = design.form, max(design.form.categories)
    flat = 1 + 1e-12  # its M-step takes the mode of a Dirichlet, which needs concentrations above 1
    names = ("initial_probs_concentration", "transition_matrix_concentration", "emission_prior_concentration")
    model = CategoricalHMM(form.states, len(form.categories), width, **dict.fromkeys(names, flat))
    template, properties = model.initialize(jax.random.PRNGKey(0))
    grades = jnp.asarray(design.panel.codes.reshape(design.panel.n_subjects, -1, len(form.categories)), int)
    advance = jax.jit(
        lambda parameters: model.fit_em(parameters, properties, grades, num_iters=chunk, verbose=False)
    )

    def fit(theta, tolerance):
        start, moves, response = probabilities(form, theta)
        padded = np.full((form.states, len(form.categories), width), 1e-12)
        for j, item in enumerate(form.item_slices):
            padded[:, j, : item.stop - item.start] = response[:, item]
        parameters = template._replace(
            initial=template.initial._replace(probs=jnp.asarray(start)),
            transitions=template.transitions._replace(transition_matrix=jnp.asarray(moves)),
            emissions=template.emissions._replace(probs=jnp.asarray(padded)),
        )
        for _ in range(1000):
            parameters, values = advance(parameters)
            values = np.asarray(values)
            if not values[-1] - values[-2] > tolerance * abs(values[-1]):
                break
        return values[-1] - float(model.log_prior(template))

    return fit


def hmmlearn_em(design):
    from hmmlearn.hmm import CategoricalHMM

    form, panel = design.form, design.panel

    def fit(theta, tolerance):
        gain = tolerance * len(panel.codes)  # its tolerance is absolute; a row's log-likelihood is about -1
        model = CategoricalHMM(form.states, implementation="scaling", init_params="", n_iter=10_000, tol=gain)
        model.startprob_, model.transmat_, model.emissionprob_ = probabilities(form, theta)
        return model.fit(panel.codes.astype(int), panel.lengths).monitor_.history[-1]

    return fit
