"""A checked job, the one loop and its driver, and batches of jobs."""
