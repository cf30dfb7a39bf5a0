"""The reader of `--epsilon`, in which no record has a say in how another is read.

The usual reader looks at a whole column to settle its type, its decimal mark and much else. One record can
tip such a guess and so change all the others, which the proof does not allow. Here `files` gets the cells of
three formats as they are stored, and `cell_values` reads each by itself and the options.

A whole column is looked at only to warn the steward. A file is refused only for a record that does not fit
its format and the options, or for having nothing to read.
"""
