"""Where a record can be, and drawing places there.

`base` is the interface, and `cells` the support of bare land; the others are `geo.addresses` and
`geo.streets.support`. A `domain` is one region's sites with its `mesh`, and `placement` draws places in it.
"""
