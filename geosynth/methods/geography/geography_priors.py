"""The priors of what streets and sources do. docs/geography.md has the model."""

# ---- The pull of a street's features, each of which lies between zero and one

# All effects share one of these sds: the one with the most evidence, less the price of its parameters.
PULL_SDS = 0.04, 0.1, 0.2, 0.3, 0.45, 0.75
# Wide, around the log of the position's mean rate.
POSITION_SD = 3.0
# A position that no record has is given so many, which keeps its rate finite.
EMPTY_POSITION_COUNT = 0.1
# A junction takes this part of the effect of each of its two streets, and so varies as much as a block.
JUNCTION_PART = 0.7
# Features are compared within districts of about so many records, whose levels are Gamma(shape, shape).
DISTRICT_RECORDS, DISTRICT_SHAPE = 40, 2.0

# ---- The offset from the centre line

# The records' worth of an even spread in the prior of all groups together, and of that in each group's.
EVEN_OFFSET_RECORDS, SHARED_OFFSET_RECORDS = 0.5, 10.0
