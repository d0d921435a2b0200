"""Each value's place under the fitted model, on the normal scale."""
