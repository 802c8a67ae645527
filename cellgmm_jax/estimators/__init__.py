"""scikit-learn estimators: input checks, the choice of n_components, reports, and saving."""
