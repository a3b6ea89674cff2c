"""What a model is, where its noise comes from, and what a result holds."""
