"""The exact, binomial and hybrid engines: stochastic compartmental models, as Markov chains on whole people."""
