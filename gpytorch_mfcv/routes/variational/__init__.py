"""The route for variational models, whose distribution of the function at the inducing points is called q.

Each fold is predicted from the q that maximises the evidence lower bound (ELBO) without it.
"""
