"""How accurate the product is: the figures of the docs."""
