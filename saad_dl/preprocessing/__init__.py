"""From recordings to windows: references, filters, artifacts, envelopes and the cache."""
