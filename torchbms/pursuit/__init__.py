"""The steps that estimators share: gradient, selection, fit and path detection."""
