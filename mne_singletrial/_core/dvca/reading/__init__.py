"""From the posterior of the sources to the components that the user has named."""
