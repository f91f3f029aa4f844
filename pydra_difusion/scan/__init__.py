"""A DWI series and its gradients: reading, checking, writing."""
