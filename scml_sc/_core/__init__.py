"""The numerical methods: arrays in, arrays out, and no knowledge of AnnData."""
