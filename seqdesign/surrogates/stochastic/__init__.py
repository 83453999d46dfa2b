"""The surrogate of a stochastic simulator, whose result scatters from run to run."""
