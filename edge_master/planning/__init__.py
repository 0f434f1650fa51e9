"""The cost model, and the choice of a plan from a cluster's measurements."""
