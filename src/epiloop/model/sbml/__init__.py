"""SBML files as ordinary model documents."""

# What an imported flow is "about" when it is a slope alone, and does not count events.
RATE_RULE, VARYING_STOICHIOMETRY = NOT_EVENTS = ("rate rule", "varying stoichiometry")
