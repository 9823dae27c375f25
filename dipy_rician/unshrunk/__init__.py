"""Maps with the prior's pull taken out, which can be averaged. doc/method.md derives them."""
