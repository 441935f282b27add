"""The Systems Biology Markup Language, in and out."""

# What an imported flow is "about" when it is a derivative alone, and does not count events.
RATE_RULE, VARYING_STOICHIOMETRY = NOT_EVENTS = ("rate rule", "varying stoichiometry")
