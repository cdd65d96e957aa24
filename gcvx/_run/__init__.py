"""How work is padded, batched, chunked, threaded, sharded and compiled. No result depends on it."""
