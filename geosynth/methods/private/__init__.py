"""The differentially private method. `docs/privacy-proof.md` has its proof.

    private_method   hands the records to a curator, and keeps none
    curator, axes    count the records in cells, and add noise
    recoding         turns a record's cells into numbers for the curator
    steward_notes    reads the records too, but only for confidential notes
    measuring/       decides what to ask, from the settings, public layers and earlier noisy answers
    modelling/       fits the model to those answers, and draws from it

`tests/test_architecture.py` keeps the last two from the records, and `modelling/` from the curator too.
"""
