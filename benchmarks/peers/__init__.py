"""Each peer, holding the workload in its fastest form that still gives the right answers."""
