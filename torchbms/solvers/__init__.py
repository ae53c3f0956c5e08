"""What all estimators share: the call and its result, the posterior, and Newton steps."""
