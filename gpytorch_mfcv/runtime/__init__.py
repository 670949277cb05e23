"""How work runs on a device: lazily, within its memory, at full precision, and over several processes."""
