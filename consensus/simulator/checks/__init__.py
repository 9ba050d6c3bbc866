"""The promises and the steps of their proof, as checks on a run."""
