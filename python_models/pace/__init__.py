"""The pace that all sequences share: a drifting level, a season, holidays and covariates."""
