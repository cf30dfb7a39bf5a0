"""Where the records are: the intensity of each group, and the clumping below its scale."""
