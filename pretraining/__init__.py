"""Making the starting weights of `twin`, from simulations alone: ``make weights``."""
