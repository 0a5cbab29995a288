"""The bootstrap and the jackknife: their counts, and the refits under them."""
