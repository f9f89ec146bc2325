"""The Ray back end: a server actor, client actors, and the cluster they run on."""
