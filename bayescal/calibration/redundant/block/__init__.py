"""One block's data beside its known sky and the prior of its missing sky."""
