"""All of `--epsilon`. `docs/statistics/privacy-proof.md` has its proof.

    reader, cell_values   read each record by itself
    method                hands the records to a curator, and keeps none
    curator, axes         count the records in cells, and add noise
    recoding              turns a record's cells into numbers for the curator
    steward_notes         reads the records too, but only for confidential notes
    queries/              decides what to ask, from the settings, public layers and earlier noisy answers
    model/                fits the model to those answers, and draws from it

`tests/test_architecture.py` keeps the last two from the records, and `model/` from the curator too.
"""
