"""The paper's model: predictive processes on knots, for the intensity and for numeric marks."""
