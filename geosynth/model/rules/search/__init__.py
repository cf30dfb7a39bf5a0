"""Finding the rules that the records keep, and not by chance. `discovery` says which marks are searched.

evidence                      the records, as every search sees them
sums, bands, territories      marks that follow from others, or from the place
never, orders                 what two marks never do together
slips                         what they nearly never do
"""
