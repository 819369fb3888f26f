"""Few calls of a slow simulator, chosen on surrogates within a trust region."""
