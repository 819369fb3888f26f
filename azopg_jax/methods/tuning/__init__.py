"""Few calls of a slow simulator, chosen by models of those already made."""
