"""Results as typed data: what the JSON holds, and the tables in which people read it."""
