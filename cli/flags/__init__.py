"""The flags that describe a workload. `run`, `service create` and `service update` share them."""
