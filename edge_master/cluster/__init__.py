"""The agents, the sockets that reach them and the cluster file. Only this package holds the fleet's lock."""
