"""The classes of results, their summaries, and the migrations of stored ones."""
