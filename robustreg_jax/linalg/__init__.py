"""Linear algebra and order statistics. Nothing here knows of regression."""
