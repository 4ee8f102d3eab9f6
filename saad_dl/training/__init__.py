"""How networks are fitted: batches, the adapter to the decoder protocol, and the fast path."""
