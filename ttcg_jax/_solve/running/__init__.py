"""Making a solver for a traced objective, and running and watching it."""
