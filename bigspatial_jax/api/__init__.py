"""What users call: `fit`, the `Fit` that it gives, and adapters for other libraries."""
