"""Running a user's network: batches, features, the cache, and finding the head."""
