"""The Gaussian form, and its conditioning on the responses, which gives the five arrays."""
