"""Sets up and checks a cluster: keys, the agent's bundle, provisioning over SSH, discovery and diagnosis."""
