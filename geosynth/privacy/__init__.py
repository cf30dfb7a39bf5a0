"""All of `--epsilon`. `docs/statistics/privacy-proof.md` has its proof.

What sees the records
    reader, cells   read each record by itself: the file and its places, and then the marks
    method          hands them to a curator, and keeps none
    curator         counts them in the cells of `partitions`, and adds noise
    steward_notes   tells what the privacy cost, in confidential notes alone

What sees only noisy counts
    queries/        decides what to ask, from the settings, public layers and earlier answers
    measurements    holds all the answers
    model/          fits the model to those, and draws from it

`tests/test_architecture.py` keeps the second three from the records, and `model/` from the curator too. The
promise and its ledger are in `geosynth/guarantee.py`, since the report, which knows no method, quotes them.
"""
