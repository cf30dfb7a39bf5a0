"""Every guard against disclosure. `docs/risk.md` says what they do and do not promise.

Before any method sees the records
    screening, identifiers, positions   marks that are somebody's id or coordinates are refused
    address_pool                        so is a pool that is the records themselves
    traced_layers                       and streets, sources or excluded land that are drawn from them
    study_area                          the published boundary shows no record
    repeats                             rows that look like one person's bring a warning

In what a method learns
    people                              a person with many rows weighs as one
    rare_labels, precision              rare labels are pooled, and rare decimals rounded
    bins, extremes                      no bound or summary of a number is one record's value
    series                              nor does a lone date show in the calendar
    evidence                            a rule is kept only if many people support it
    small_groups                        a small group has no effects of its own
    resolution, lone_records            a map is fine only where records crowd
    curve_radii                         the nearest neighbours of a source are never told apart
    influence                           a price on what the fields learn, and less weight for small groups

After the audit
    ceilings, smoothing                 records at risk are blurred, or the model made coarser

A rare road class, a short street and a pile of records get no pull of their own (`network/features.py`,
`methods/geography/pull_fit.py`).

Three habits need no code of their own here: records are sorted before a fit and shuffled after a draw
(`methods/point_process.py`, `methods/shared/`), no knot is left on a site (`methods/paper/knots.py`), and no
region is cut at a record (`space/regions.py`).
"""
