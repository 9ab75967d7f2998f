"""Step 3: join the centre lines into a graph, and keep those that are axons."""
