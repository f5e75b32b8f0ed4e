"""The phase shift that a finite perturbation causes."""
