"""`resample` and `infer`: draws and errors on arrays."""
