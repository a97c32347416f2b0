"""How far to go: line searches, the trust region, and steps within bounds."""
