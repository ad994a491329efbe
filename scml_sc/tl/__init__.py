"""Tools that add to an AnnData."""
