"""The chunked map and what it needs: devices, executors, checkpoints. It knows no statistics."""
