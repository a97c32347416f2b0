"""A record of how a commit does on the public sets and on their perturbed copies."""
