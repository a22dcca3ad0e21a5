"""The algorithms of Fomin and Gasnikov."""
