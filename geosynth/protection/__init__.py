"""Every guard against disclosure. `docs/statistics/risk.md` says what they do and do not promise.

Before any method sees the records
    identifiers      marks that are somebody's id or coordinates are refused
    public_layers    so is a pool or a layer that is drawn from the records, and no boundary shows one

In what a method learns
    people           a person with many rows weighs as one
    rare_values      rare labels and limits are pooled, and rare decimals rounded
    thresholds       a small group has no effects of its own, a rule needs many people's support, no
                     summary of a number is one record's value, and a zone's count is known only roughly
    bins             nor is any bound of its bins
    heaps            numbers are as round as crowds gave them, whoever gave which
    resolution       a map is fine only where records crowd
    influence        a price on what the fields learn, less weight for small groups, and no effect of a
                     predictor or a map layer that singles people out

After the audit
    ceilings         records at risk are blurred, or the model made coarser

Two guards lie beside what they guard. No lone date shows in the calendar (`model/time/calendar.py`). A rare
road class, a short street and a pile of records get no pull of their own (`geo/streets/features.py`,
`model/streets.py`).

Three habits need no code of their own here: records are sorted before a fit and shuffled after a draw
(`model/point_process.py`, `model/process.py`), no knot is left on a site (`model/knots/basis.py`), and no
region is cut at a record (`geo/regions.py`).
"""
