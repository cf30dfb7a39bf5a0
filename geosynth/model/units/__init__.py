"""Rows that belong together: a household's people, a crash's casualties, a patient's visits.

A unit's rows are put in an order. The usual point process draws the first, with the unit's place and size.
The usual model of marks then draws each later row, given what went before.

    linking    what is known of the units before the fit, and the rows in their order
    search     finding that: the shared marks, and the order
    rules      what a first row keeps, and a later one
    layout     the columns from which a later row is drawn
    changes    dates and numbers that follow from the row before
    later      fitting and drawing the later rows
    process    whole units
"""
