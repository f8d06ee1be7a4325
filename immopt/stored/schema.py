"""The stored form of a fit's result, key by key.

These names belong to the format, and not to the classes. A class may rename its fields, but must go on writing and
reading these keys. Any change here needs a new version of the format, and a migration.
"""

SOLUTION = (
    "setup t y sigma kept used params stderr root null residuals weighted_residuals rss dof stop iterations "
    "evaluations derivatives untraced sigma_t fitted_t t_unit starts reached rival overruns is_unfinished is_linear "
    "rival_share lost criteria inner slopes misfit penalty deviation pooled_dof sets whole"
).split()
UNKNOWNS = "names start free lower upper unstarted shared held priors relations tied limited related bounds".split()
CURVES = "Y sigma shared_t nan_policy own_t several sigma_t whitening covariance columns gaps".split()
