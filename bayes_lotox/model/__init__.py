"""What a model is: specification, design matrices, parameters, priors, simulation."""
