"""The priors of the private model. Each sd is a first guess, which the counts then move."""

# The field of all records, and those of the marks: the sd of the smoothest eigenvector's effect.
# That of the j-th is this over the root of j.
PLACE_FIELD_SD, MARK_FIELD_SD = 0.5, 0.12
# The eigenvectors fall into bands that start at these ranks, and each band has a scale of its own.
FIELD_BANDS = 0, 12, 60, 300
# A mark's field has so many eigenvectors for each zone in which it was counted, and at most so many effects.
EIGENVECTORS_PER_ZONE, MOST_FIELD_EFFECTS = 3, 1200

LEVEL_SD = 10.0  # of the log of all records' number
PLACE_COVARIATE_SD, MARK_COVARIATE_SD = 1.0, 0.3
CLASS_SD = 2.5  # of the log share of a label or a group
# Of the change in log density from one bin to the next. It widens as their widths differ.
BIN_STEP_SD, WIDER_STEP = 0.25, 2.0
BIN_BEND_SD = 15.0  # of the change in its slope, over the whole range
PARENT_SD = 0.5  # of the effect of an earlier variable
GROUP_SD = 0.2  # of a group's own effect, beyond those of its labels

GUIDE_SD = 0.15  # of a guide's smoothest eigenvector; it is not learned
GUIDE_EFFECT_SD = 1.0

# How far the log of a learned sd may lie from its guess, and the bands of one field from each other.
LOG_GUESS_SD, LOG_BAND_SD = 0.8, 0.6
