"""`ignited`: makes one node match the replicated state, and serves the API."""
