"""The cleaning methods: their interface, their registry and their code."""
