"""How uncertainty in a state grows: Lyapunov exponents, the phase sensitivity coefficient and reliability."""
