"""Predictive processes on knots: the paper's intensity, and the Gaussian and Poisson families of marks.

"The paper" is Quick, Holan, Wikle and Reiter's, and equations and sections are numbered as there. Each part
of the model, the intensity or one mark, is a regression for K groups with p coefficients and m knots:

    B     (p, K)      the coefficients
    Z     (m, K)      the `field`: the groups' whitened values at the knots (basis.py)
    W     (p + m, K)  the `weights`: B above Z
    Psi   (K, K)      the covariance between the groups' fields; its inverse is the `precision`
    S, nu             the scale and the degrees of freedom of Psi's prior (priors.py)

A prime transposes, and (x) is the Kronecker product. Log densities omit their constants.
"""
