"""TensorBoard and the progress bar. They only observe."""
