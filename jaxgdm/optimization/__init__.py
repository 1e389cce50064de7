"""Better policies, by gradient with optax, and the exhaustive search that checks them."""
