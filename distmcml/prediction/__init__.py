"""What a fit or a posterior predicts: fitted values, new data, and the effects of covariates."""
