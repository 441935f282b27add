"""The exact, binomial and hybrid engines: chance among counts of people who are alike."""
