"""`generalize`: chooses the objective, the L2 term and when to stop, on held-out training rows."""
