"""What every solver shares: results, input checks, the loop, batching and the implicit rule."""
